// What Python sends to the page. Lengths and speeds are in the road's own units.

/** A road's geometry and units. */
interface Road {
  /** Null for lanes without an end, which follow leaders. */
  length: number | null;
  lanes: number;
  isRing: boolean;
  topSpeed: number;
  /** The length of the section at the road's end in which cars slow down at random, or 0. */
  noisyCells: number;
  /** Where cars wait to enter. With 0 cells that is the road's start, and otherwise a ramp. */
  entrances: { first: number; cells: number }[];
  /** Cars with an id below this number lead an endless road. */
  leaders: number;
  inCells: boolean;
  lengthUnit: string;
  speedUnit: string;
  stepSeconds: number;
  /** How far a car of speed 1 moves in a step. */
  movePerSpeed: number;
}

/** A task and its seed, as scene.py describes them. */
interface Scene {
  task: string;
  about: string;
  seed: string;
  fields: string[];
  steps: number;
  road: Road;
  headline: { label: string; unit: string; over: "mean" | "sum" | "last"; lessIsBetter: boolean };
  features: { name: string; unit: string; range: [number, number] | null }[];
  /** Why an observation may differ from the road as it is drawn, or "". */
  sensing: string;
}

/** One part of a car's action, as controls.py describes it. */
interface Control {
  kind: "level" | "steering" | "pedal" | "wheel";
  label: string;
  keys: "vertical" | "horizontal" | "";
  words?: string[];
  scale?: [number, number];
}

interface ColumnLayout {
  name: string;
  rows: number;
  width: number;
  decimals: number;
  order: number;
  planes: number;
  hasGaps: boolean;
}

/** The road at the steps `first` to `last` and the actions between them, as clips.py packs them. */
interface PackedClip {
  first: number;
  last: number;
  /** Null if no car takes actions. */
  controls: Control[] | null;
  actionHelp: string;
  /** By car id, on a road whose cars differ in their top speeds. */
  topSpeeds: number[] | null;
  setting: string;
  columns: ColumnLayout[];
  bytes: string;
}

interface PageData {
  format: number;
  /** Null on the live page, which gets its episodes from the server. */
  replay: {
    scene: Scene;
    episodes: { name: string; notes: string[]; clip: PackedClip }[];
  } | null;
}

/** The settings of a live session, as session.py reports them. */
interface Status {
  policies: string[];
  policy: string;
  rival: string | null;
  notes: string[][];
  driven: number | null;
  /** Those of the driven car, or none. */
  controls: Control[];
  sliders: {
    name: string;
    label: string;
    low: number;
    high: number;
    step: number;
    value: number;
    meaning: string;
  }[];
}

/** The server's reply to one request. With a `scene`, new episodes have begun. */
interface Reply {
  status?: Status;
  scene?: Scene;
  clips?: PackedClip[];
  error?: string;
}

// The line along which a road is drawn: a loop for a ring, and rows joined by bends for the rest.

/**
 * A straight or a half circle, which starts at (x, y) and heads along the x axis.
 * @typedef {object} Piece
 * @property {number} x
 * @property {number} y
 * @property {number} heading 1 to the right, or -1 to the left.
 * @property {number} drop How far a half circle descends; 0 for a straight.
 * @property {number} start The track's length before this piece.
 * @property {number} length
 */

const CHORDS = 36; // Of a half circle.

export class Track {
  /** @type {Piece[]} */
  #pieces = [];
  /** In pixels, before zooming. */
  length = 0;
  /** A point (x, y) of the track is drawn at (zoom x + shift.x, zoom y + shift.y). */
  zoom = 1;
  shift = { x: 0, y: 0 };

  /** Return a loop that fills a box. Cars go anticlockwise, so the right lane is the outer one.
   * @param {number} width @param {number} height @param {number} margin */
  static loop(width, height, margin) {
    const track = new Track();
    const radius = Math.max(Math.min(width, height) / 2 - margin, 1);
    const straight = Math.max(width - 2 * (margin + radius), 0);
    const [left, right] = [(width - straight) / 2, (width + straight) / 2];
    track.#add(left, height / 2 + radius, 1, straight, 0);
    track.#add(right, height / 2 + radius, 1, 0, -2 * radius);
    track.#add(right, height / 2 - radius, -1, straight, 0);
    track.#add(left, height / 2 - radius, -1, 0, 2 * radius);
    return track;
  }

  /** Return `count` rows that wind down a box.
   * @param {number} width @param {number} height @param {number} margin @param {number} count
   * @param {number} rightward The index of a row that runs to the right. */
  static rows(width, height, margin, count, rightward = 0) {
    const track = new Track();
    const drop = count > 1 ? Math.min((height - 2 * margin) / (count - 1), width / 3) : 0;
    for (let row = 0; row < count; row++) {
      const heading = (row + rightward) % 2 ? -1 : 1;
      const before = margin + (row > 0 ? drop / 2 : 0);
      const straight = width - before - margin - (row < count - 1 ? drop / 2 : 0);
      const x = heading > 0 ? before : width - before;
      const y = height / 2 + (row - (count - 1) / 2) * drop;
      track.#add(x, y, heading, straight, 0);
      if (row < count - 1) track.#add(x + heading * straight, y, heading, 0, drop);
    }
    return track;
  }

  /** @param {number} x @param {number} y @param {number} heading @param {number} straight
   * @param {number} drop */
  #add(x, y, heading, straight, drop) {
    const length = straight + (Math.PI * Math.abs(drop)) / 2;
    this.#pieces.push({ x, y, heading, drop, start: this.length, length });
    this.length += length;
  }

  /**
   * Return a point on the canvas, and the direction of travel there.
   * @param {number} share Of the track's length. Past its ends, rows go straight on.
   * @param {number} aside In pixels, to the right of the direction of travel.
   */
  point(share, aside = 0) {
    const along = share * this.length;
    let index = this.#pieces.length - 1;
    while (index > 0 && this.#pieces[index].start > along) index--;
    const piece = this.#pieces[index];
    let [x, y, dx, dy] = [piece.x, piece.y, piece.heading, 0];
    if (piece.drop) {
      const turned = (Math.PI * (along - piece.start)) / piece.length;
      const [sin, cos] = [Math.sin(turned), Math.cos(turned)];
      x += (piece.heading * Math.abs(piece.drop) * sin) / 2;
      y += (piece.drop * (1 - cos)) / 2;
      dx = piece.heading * cos;
      dy = Math.sign(piece.drop) * sin;
    } else {
      x += piece.heading * (along - piece.start);
    }
    x = this.zoom * x + this.shift.x - dy * aside;
    y = this.zoom * y + this.shift.y + dx * aside;
    return { x, y, dx, dy };
  }

  /** Return the line from one share of the track to another.
   * @param {number} from @param {number} to @param {number} aside As in `point`. */
  path(from, to, aside = 0) {
    const corners = this.#pieces.flatMap(({ start, length, drop }) => {
      const count = drop ? Math.ceil(CHORDS * Math.sqrt(this.zoom)) : 1;
      return Array.from({ length: count }, (_, k) => (start + (length * k) / count) / this.length);
    });
    const path = new Path2D();
    for (const share of [from, ...corners.filter((one) => one > from && one < to), to]) {
      const { x, y } = this.point(share, aside);
      path.lineTo(x, y);
    }
    return path;
  }
}

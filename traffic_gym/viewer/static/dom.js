// Small helpers for elements, canvases and numbers. Text is only ever set as text, never as HTML.

/**
 * Find the element that the page's HTML is known to have.
 * @template {Element} T
 * @param {ParentNode} root
 * @param {string} selector
 * @param {new () => T} kind
 */
export function find(root, selector, kind) {
  const found = root.querySelector(selector);
  if (!(found instanceof kind)) throw new Error(`The page has no ${selector}.`);
  return found;
}

/** @param {string} selector @param {ParentNode} root */
export const part = (selector, root = document) => find(root, selector, HTMLElement);

/** @param {string} selector */
export const select = (selector) => find(document, selector, HTMLSelectElement);

/** Copy the content of one of the page's templates. @param {string} id */
export function fromTemplate(id) {
  const { content } = find(document, `#${id}`, HTMLTemplateElement);
  return part("*", document.importNode(content, true));
}

/** @param {string} tag @param {string} className */
export function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

/** Set a text only if it has changed, which spares the browser a layout.
 * @param {Element} target @param {string} text */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** Show a message over the page for a while, or for good. @param {string} text */
export function notify(text, { isError = false, stays = false } = {}) {
  const notice = element("p", isError ? "notice error" : "notice", text);
  part("#notices").replaceChildren(notice);
  if (!stays) setTimeout(() => notice.remove(), 3000 + 60 * text.length);
}

/** @param {number} value @param {number} low @param {number} high */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The remainder that is never negative. @param {number} value @param {number} period */
export const wrap = (value, period) => ((value % period) + period) % period;

/** @param {number} value */
export function fixed(value, decimals = 2) {
  return Number.isFinite(value) ? value.toFixed(decimals).replace(/^-(?=[0.]*$)/, "") : "–";
}

/** Write a reading: whole if it is, and otherwise with two decimals. @param {number} value */
export const reading = (value) => fixed(value, Number.isInteger(value) ? 0 : 2);

/** Write a number of an unknown scale, with at least three digits.
 * @param {number} value @param {number} like A number that sets the decimals. */
export function figure(value, like = value) {
  const size = Math.abs(like);
  return fixed(value, size ? clamp(2 - Math.floor(Math.log10(size)), size < 1000 ? 1 : 0, 6) : 0);
}

/** Return round numbers from `low` to `high`, at most `most` + 1 of them.
 * @param {number} low @param {number} high @param {number} most */
export function ticks(low, high, most) {
  const least = (high - low) / Math.max(most, 1);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const first = Math.ceil(low / step);
  const length = Math.max(Math.floor(high / step + 1e-9) - first + 1, 0) || 0;
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(10)));
}

/** A canvas that is drawn in CSS pixels, and stays sharp at any size. */
export class Surface {
  width = 0;
  height = 0;
  ratio = 1;
  /** The page's font size in pixels, which grows on a large screen. */
  em = 14;

  /** @param {HTMLCanvasElement} canvas @param {() => void} onResize */
  constructor(canvas, onResize) {
    this.canvas = canvas;
    this.context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    this.observer = new ResizeObserver(() => {
      this.width = canvas.clientWidth;
      this.height = canvas.clientHeight;
      this.ratio = Math.min(devicePixelRatio, 2);
      this.em = Number.parseFloat(getComputedStyle(document.documentElement).fontSize);
      canvas.width = Math.round(this.width * this.ratio);
      canvas.height = Math.round(this.height * this.ratio);
      this.font();
      onResize();
    });
    this.observer.observe(canvas);
  }

  /** Clear the canvas. Return false if it is too small to draw on. */
  begin() {
    this.context.setTransform(this.ratio, 0, 0, this.ratio, 0, 0);
    this.context.clearRect(0, 0, this.width, this.height);
    return this.width > 80 && this.height > 36;
  }

  /** @param {number} size In ems. */
  font(size = 0.76, weight = 500) {
    this.context.font = `${weight} ${size * this.em}px Inter, system-ui, sans-serif`;
    this.context.textBaseline = "middle";
  }

  /** @param {string} text @param {number} x @param {number} y @param {string} colour
   * @param {CanvasTextAlign} align */
  text(text, x, y, colour, align = "center") {
    this.context.fillStyle = colour;
    this.context.textAlign = align;
    this.context.fillText(text, x, y);
  }

  /** Draw a text on a rounded plate, which is moved as needed to stay on the canvas.
   * @param {string} text @param {number} x @param {number} y @param {string} colour */
  plate(text, x, y, colour, ink = "#fff") {
    const width = this.context.measureText(text).width + 0.9 * this.em;
    const height = 1.2 * this.em;
    const left = clamp(x - width / 2, 1, this.width - width - 1);
    const top = clamp(y - height / 2, 1, this.height - height - 1);
    this.context.fillStyle = colour;
    this.context.beginPath();
    this.context.roundRect(left, top, width, height, height / 2);
    this.context.fill();
    this.text(text, left + width / 2, top + height / 2 + 0.5, ink);
  }

  /** Stroke the current path with a white rim, so that it shows on any ground.
   * @param {string} colour */
  strokeWithRim(colour) {
    this.context.lineJoin = "round";
    this.context.strokeStyle = "#fff";
    this.context.lineWidth = 4.5;
    this.context.stroke();
    this.context.strokeStyle = colour;
    this.context.lineWidth = 2.4;
    this.context.stroke();
  }

  /** Return where an event lies on the canvas. @param {MouseEvent} event */
  locate(event) {
    const box = this.canvas.getBoundingClientRect();
    return { x: event.clientX - box.left, y: event.clientY - box.top };
  }
}

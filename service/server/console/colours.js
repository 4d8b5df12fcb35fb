// Scales that rise in lightness, and Okabe and Ito's hues, so that colour-blind eyes can read them.

export const pixel = (r, g, b) => (0xff000000 | (b << 16) | (g << 8) | r) >>> 0;

function ramp(...stops) {
  return Uint32Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255.001) * (stops.length - 1);
    const [low, high] = stops.slice(Math.floor(place));
    return pixel(...low.map((value, i) => value + (high[i] - value) * (place % 1)));
  });
}

export const GREY = ramp([0, 0, 0], [255, 255, 255]);
export const DIM = ramp([0, 0, 0], [205, 205, 205]); // lets a map's lightest colours stand out
export const TSNR = ramp([0, 0, 0], [50, 70, 140], [35, 145, 140], [200, 225, 130]);

/** Confirmed voxels have these scales, one for each contrast, and nothing else has them. */
export const CONFIRMED = [
  ramp([214, 56, 10], [255, 150, 0], [255, 225, 70]),
  ramp([0, 165, 175], [20, 215, 215], [150, 255, 245]),
  ramp([205, 40, 140], [250, 100, 185], [255, 185, 225]),
  ramp([130, 70, 220], [170, 120, 255], [215, 190, 255]),
  ramp([0, 130, 60], [20, 180, 90], [120, 230, 160]),
  ramp([140, 90, 50], [195, 145, 95], [240, 205, 160]),
];
export const OVERLAP = pixel(255, 255, 255);
export const EXPLORED = ramp([140, 165, 20], [185, 215, 50], [225, 250, 130]);
export const COOL = ramp([50, 70, 230], [50, 120, 255], [120, 180, 255]);

export const faded = (colour, opacity) => ((colour & 0xffffff) | (Math.round(255 * opacity) << 24)) >>> 0;
export const css = (colour) => `rgb(${[0, 8, 16].map((shift) => (colour >> shift) & 255).join(" ")})`;
export const gradient = (scale) => `linear-gradient(90deg, ${[0, 128, 255].map((level) => css(scale[level]))})`;

export const RULED_OUT = faded(pixel(0, 105, 110), 0.35);
export const PROVISIONAL = "#7fc8f8";
export const HUES = ["#56b4e9", "#e69f00", "#00b386", "#cc79a7", "#f0e442", "#d55e00", "#a48cff", "#e8ecf2", "#8fbf3f", "#ff9ea8"];

/** Beyond the chosen hues, each next one lies a golden angle further round the wheel. */
export const hue = (place) => HUES[place] ?? `hsl(${Math.round(137.5 * place) % 360} 70% ${place % 2 ? 55 : 75}%)`;

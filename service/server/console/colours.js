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
export const HOT = ramp([214, 56, 10], [255, 150, 0], [255, 245, 70]);
export const COOL = ramp([70, 60, 220], [40, 160, 255], [130, 250, 255]);
export const TSNR = ramp([0, 0, 0], [50, 70, 140], [35, 145, 140], [200, 225, 130]);
export const RULED_OUT = ((pixel(0, 105, 110) & 0xffffff) | (90 << 24)) >>> 0; // see-through
export const OUTLINE = "rgba(127, 200, 248, 0.6)";
export const HUES = ["#56b4e9", "#e69f00", "#00b386", "#cc79a7", "#f0e442", "#d55e00", "#3d8fd1"];

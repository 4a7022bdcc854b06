// Redraw a gene that has no stored map. Its slopes on the panel's components predict it in every bin. Its own counts, in
// squares of bins, then correct that prediction from broad scales to fine ones, each as far as it rises above their noise.

const BORROWED = 0.75; // as in the exact maps
const REACHES = [8, 4, 2, 1, 0]; // in squares
const squaresBySide = new Map();
let components;

// Each unit's square, numbered as they first occur, and the squares' places in one image with a margin round each sample.
function squaresOf(side) {
  if (squaresBySide.has(side)) return squaresBySide.get(side);
  const largest = (values) => values.reduce((most, value) => Math.max(most, value), 0);
  const margin = 2 * REACHES[0] + 1;
  const [width, band] = [UNITS.column, UNITS.row].map((axis) => Math.floor(largest(axis) / side) + 1 + 2 * margin);
  const [ofUnit, pixels, numbers] = [new Int32Array(UNITS.count), [], new Map()];
  const [across, down] = [new Float32Array(UNITS.count), new Float32Array(UNITS.count)];
  for (let unit = 0; unit < UNITS.count; unit++) {
    across[unit] = margin + (UNITS.column[unit] + 0.5) / side - 0.5;
    down[unit] = margin + UNITS.sample[unit] * band + (UNITS.row[unit] + 0.5) / side - 0.5;
    const pixel = Math.round(down[unit]) * width + Math.round(across[unit]);
    const key = side === 1 ? unit : pixel;
    if (!numbers.has(key)) numbers.set(key, pixels.push(pixel) - 1);
    ofUnit[unit] = numbers.get(key);
  }
  const squares = { ofUnit, pixels, across, down, width, size: width * band * UNITS.pitch.length };
  squares.library = sumsBy(ofUnit, UNITS.exposure, pixels.length);
  return squaresBySide.set(side, squares).get(side);
}

function sumsBy(groups, values, count) {
  const sums = new Float64Array(count);
  for (let at = 0; at < values.length; at++) sums[groups[at]] += values[at];
  return sums;
}

// Sums over a box, twice along each axis, which makes a tent.
function blurred(image, width, reach) {
  for (const stride of reach ? [1, 1, width, width] : []) {
    const [sums, span] = [new Float64Array(image.length), reach * stride];
    for (let at = span + stride; at < image.length - span; at++) sums[at] = sums[at - stride] + image[at + span] - image[at - span - stride];
    image = sums;
  }
  return image;
}

// How much more than Poisson's the counts vary, apart from what neighbouring squares share.
function dispersionOf(observed, expected, width) {
  let [shared, pairs, squares, squaredMeans, total] = [0, 0, 0, 0, 0];
  for (let at = 0; at < observed.length - width; at++) {
    const residual = observed[at] - expected[at];
    shared += residual * (observed[at + 1] - expected[at + 1] + observed[at + width] - expected[at + width]);
    pairs += expected[at] * (expected[at + 1] + expected[at + width]);
    squares += residual ** 2;
    squaredMeans += expected[at] ** 2;
    total += expected[at];
  }
  return Math.max(1, (squares - (2 * Math.max(shared, 0) * squaredMeans) / (pairs || 1)) / total);
}

// The fold over what is `expected` in each pixel.
function correction(observed, expected, width) {
  const fold = new Float64Array(observed.length).fill(1);
  const dispersion = dispersionOf(observed, expected, width);
  for (const reach of REACHES) {
    const [seen, due] = [observed, expected.map((value, at) => value * fold[at])].map((image) => blurred(image, width, reach));
    const box = 2 * reach + 1;
    const noise = dispersion * ((2 * box ** 2 + 1) / (3 * box)) ** 2; // the variance of a tent's sum, for each count in it
    let [excess, weight] = [0, 0];
    for (let at = 0; at < fold.length; at++) {
      if (!expected[at]) continue;
      excess += (seen[at] - due[at]) ** 2 - noise * due[at];
      weight += due[at] ** 2;
    }
    if (excess <= 0) continue;
    const prior = (noise * weight) / excess;
    for (let at = 0; at < fold.length; at++) fold[at] *= (Math.max(seen[at], 0) + prior) / (Math.max(due[at], 0) + prior);
  }
  return fold;
}

// One sketch of each size is drawn ahead, so that the reader's first choice is as quick as the rest.
async function prepareSketches() {
  const bySide = new Map(DATA.bundles.map(({ side }, bundle) => [side, bundle]));
  for (const bundle of bySide.values()) await loadSketch({ bundle, row: 0 });
}

async function predictedShares(slopes) {
  const logs = new Float64Array(UNITS.count);
  components ??= DATA.components ? decode(DATA.components) : [];
  (await components).forEach((component, k) => {
    for (let unit = 0; unit < logs.length; unit++) logs[unit] += slopes[k] * component[unit];
  });
  const [least, most] = slopes.slice(-2);
  return logs.map((value) => Math.exp(BORROWED * Math.min(most, Math.max(least, value))));
}

// Scale `shares` in place, so that each sample has its own count.
function matchTotals(shares, totals) {
  const due = sumsBy(UNITS.sample, shares.map((share, unit) => share * UNITS.exposure[unit]), totals.length);
  for (let unit = 0; unit < shares.length; unit++) shares[unit] *= totals[UNITS.sample[unit]] / (due[UNITS.sample[unit]] || 1);
}

async function loadSketch({ bundle: number, row }) {
  const bundle = DATA.bundles[number];
  const { ofUnit, pixels, across, down, width, size, library } = squaresOf(bundle.side);
  const spread = (values) => new Float64Array(UNITS.count).map((_, unit) => values[ofUnit[unit]]);
  if (bundle.means) return { observed: spread((await decode(bundle.means))[row]) };

  const counts = (await decodeCounts(bundle.counts, bundle.genes.length))(row);
  const slopes = new Float32Array(await inflate(bundle.slopes));
  const each = slopes.length / bundle.genes.length;
  const shares = await predictedShares(slopes.subarray(row * each, (row + 1) * each));
  const observed = spread(perTenThousand(counts, library));
  const totals = sumsBy(UNITS.sample, observed.map((share, unit) => (share * UNITS.exposure[unit]) / 1e4), UNITS.pitch.length);
  if (totals.reduce((sum, total) => sum + total) < 1.5) return { observed };
  matchTotals(shares, totals);

  const expected = sumsBy(ofUnit, shares.map((share, unit) => share * UNITS.exposure[unit]), pixels.length);
  const fold = correction(sumsBy(pixels, counts, size), sumsBy(pixels, expected, size), width);
  for (let unit = 0; unit < shares.length; unit++) {
    const [x, y, at] = [across[unit] % 1, down[unit] % 1, Math.floor(down[unit]) * width + Math.floor(across[unit])];
    shares[unit] *= (1 - y) * ((1 - x) * fold[at] + x * fold[at + 1]) + y * ((1 - x) * fold[at + width] + x * fold[at + width + 1]);
  }
  matchTotals(shares, totals);
  return { mean: shares.map((share) => 1e4 * share), observed, side: bundle.side };
}

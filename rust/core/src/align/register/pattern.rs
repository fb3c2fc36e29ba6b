//! A first transform between two star lists, from triangles of neighbouring stars.
//!
//! The ratios of a triangle's sides survive any shift, rotation, scale and mirroring. Each
//! pair of like triangles proposes a similarity, which the other stars confirm or refute.

use super::index::{Index, distance};
use super::transform::Point;
use crate::align::stars::FEW;

/// Stars agree if they lie within this many pixels.
pub const TOLERANCE: f64 = 2.0;
/// The chance of a false match that is accepted among a few stars.
const CHANCE: f64 = 1e-3;

/// A shift, rotation and scale, after an optional mirroring.
#[derive(Debug, Clone, Copy)]
pub struct Similarity {
    /// The rotation and scale, as a complex factor.
    factor: Point,
    offset: Point,
    parity: f64,
}

impl Similarity {
    /// The least-squares similarity that takes the first point of each pair to the second.
    pub fn fit(pairs: &[(Point, Point)]) -> Self {
        let [direct, mirrored] = Self::both(pairs);
        if direct.scale() >= mirrored.scale() { direct } else { mirrored }
    }

    /// The fit to other `pairs`, with the same parity. A few near one line cannot tell theirs.
    pub fn refit(&self, pairs: &[(Point, Point)]) -> Self {
        Self::both(pairs)[usize::from(self.parity < 0.0)]
    }

    /// The fits without and with a mirroring.
    fn both(pairs: &[(Point, Point)]) -> [Self; 2] {
        let mean = |side: fn(&(Point, Point)) -> Point| {
            [0, 1].map(|i| pairs.iter().map(|pair| side(pair)[i]).sum::<f64>() / pairs.len() as f64)
        };
        let (from, to) = (mean(|pair| pair.0), mean(|pair| pair.1));
        [1.0, -1.0].map(|parity| {
            let (mut real, mut imaginary, mut norm) = (0.0, 0.0, 0.0);
            for (a, b) in pairs {
                let (ax, ay) = (a[0] - from[0], parity * (a[1] - from[1]));
                let (bx, by) = (b[0] - to[0], b[1] - to[1]);
                real += ax * bx + ay * by;
                imaginary += ax * by - ay * bx;
                norm += ax * ax + ay * ay;
            }
            let turned = Self { factor: [real / norm, imaginary / norm], offset: [0.0; 2], parity };
            let moved = turned.apply(from);
            Self { offset: [to[0] - moved[0], to[1] - moved[1]], ..turned }
        })
    }

    pub fn apply(&self, [x, y]: Point) -> Point {
        let ([a, b], y) = (self.factor, self.parity * y);
        [a * x - b * y + self.offset[0], b * x + a * y + self.offset[1]]
    }

    fn scale(&self) -> f64 {
        self.factor[0].hypot(self.factor[1])
    }

    /// The logarithm of the chance that a false match would have a scale of 1 and a rotation of 0
    /// or 180 degrees, as far as this one has. Frames of one camera usually have both, and each is
    /// counted as a chance of 1%.
    fn log_chance(&self) -> f64 {
        let likenesses = [(self.scale() - 1.0).abs() < 0.005, self.factor[1].abs() < 0.015];
        likenesses.into_iter().map(|holds| if holds { 0.01f64.ln() } else { 0.0 }).sum()
    }
}

/// The triangles that each point forms with its near neighbours: the two shorter sides over
/// the longest, and the corners in the order of the sides opposite them.
fn triangles(points: &[Point], neighbours: usize) -> (Vec<Point>, Vec<[Point; 3]>) {
    let mut triples = Vec::new();
    for (i, &point) in points.iter().enumerate() {
        let mut others: Vec<usize> = (0..points.len()).filter(|&j| j != i).collect();
        others.sort_by(|&a, &b| distance(points[a], point).total_cmp(&distance(points[b], point)));
        others.truncate(neighbours);
        for (rank, &j) in others.iter().enumerate() {
            triples.extend(others[..rank].iter().map(|&k| [i, j, k]));
        }
    }
    triples.iter_mut().for_each(|triple| triple.sort_unstable());
    triples.sort_unstable();
    triples.dedup();
    let describe = |triple: [usize; 3]| {
        let [a, b, c] = triple.map(|i| points[i]);
        let mut sides = [(distance(b, c), a), (distance(a, c), b), (distance(a, b), c)];
        sides.sort_by(|a, b| a.0.total_cmp(&b.0));
        let ratios = [sides[0].0 / sides[2].0, sides[1].0 / sides[2].0];
        (sides[0].0 > 2.0 * TOLERANCE).then(|| (ratios, sides.map(|side| side.1)))
    };
    triples.into_iter().filter_map(describe).unzip()
}

/// Pairs (number in `reference`, number in `frame`) of the same stars. Both lists start with
/// their brightest, and `area` is the frame's in pixels.
pub fn correspond(reference: &[Point], frame: &[Point], area: f64) -> Option<Vec<(usize, usize)>> {
    let index = Index::new(frame);
    let mut tried = 0.0f64;
    // A few bright stars usually do. Fainter ones serve where the frames overlap little.
    for (count, neighbours) in [(25, 6), (80, 6), (300, 5)] {
        let [(reference_ratios, reference_corners), (frame_ratios, frame_corners)] =
            [reference, frame]
                .map(|points| triangles(&points[..count.min(points.len())], neighbours));
        let like = Index::new(&frame_ratios);
        let mut proposals: Vec<_> = (reference_ratios.iter().enumerate())
            .flat_map(|(i, &ratios)| {
                like.within(ratios, 0.01).map(move |(misfit, j)| (misfit, i, j))
            })
            .collect();
        proposals.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (_, i, j) in proposals.into_iter().take(3000) {
            let corners = [0, 1, 2].map(|k| (reference_corners[i][k], frame_corners[j][k]));
            let similarity = Similarity::fit(&corners);
            if !(0.2..5.0).contains(&similarity.scale()) {
                continue;
            }
            tried += 1.0;
            let moved = || reference.iter().map(|&point| similarity.apply(point));
            let pairs = index.pair(moved(), TOLERANCE);
            // The pairs expected by chance: from the mean density of the frame, or from that in a
            // ring out to 8 tolerances around each star, whose area is 63 times that of a match.
            let close =
                moved().map(|point| index.within(point, 8.0 * TOLERANCE).count()).sum::<usize>();
            let even = expected_pairs(reference, frame, area);
            let expected = even.max(close.saturating_sub(pairs.len()) as f64 / 63.0);
            let log_chance =
                log_poisson_tail(pairs.len().saturating_sub(3), expected) + similarity.log_chance();
            // The false-alarm probability that is accepted. Where chance pairs are common there are
            // many stars, and a true match passes a far stricter limit with ease.
            let needed = if expected < 0.05 { CHANCE } else { 1e-8 };
            if pairs.len() >= 3 && log_chance + tried.ln() < needed.ln() {
                return Some(pairs);
            }
        }
        if count >= reference.len().max(frame.len()) {
            break;
        }
    }
    None
}

/// As [`correspond`], for a few stars among many blends. Those change with the seeing, so they add
/// chance pairs and no true ones. One star beyond the triangle must agree, and the frame must not
/// be mirrored, since a few stars near one line match their own mirror image.
pub fn correspond_brightest(
    reference: &[Point],
    frame: &[Point],
    area: f64,
) -> Option<Vec<(usize, usize)>> {
    const BRIGHTEST: usize = 10;
    let [some, others] = [reference, frame].map(|points| &points[..points.len().min(BRIGHTEST)]);
    correspond(some, others, area).filter(|pairs| {
        let points: Vec<_> = pairs.iter().map(|&(i, j)| (some[i], others[j])).collect();
        pairs.len() > 3 && Similarity::fit(&points).parity > 0.0
    })
}

/// As [`correspond`], for lists that differ by a shift alone. It needs no triangle, so it serves
/// for two stars, and for one if the shift is `known` to be small.
pub fn correspond_shifted(
    reference: &[Point],
    frame: &[Point],
    area: f64,
    known: bool,
) -> Option<Vec<(usize, usize)>> {
    const BRIGHTEST: usize = 20;
    let index = Index::new(frame);
    let [some, others] = [reference, frame].map(|points| &points[..points.len().min(BRIGHTEST)]);
    let shifts = some.iter().flat_map(|a| others.iter().map(move |b| [b[0] - a[0], b[1] - a[1]]));
    let expected = expected_pairs(reference, frame, area);
    let judge = |[dx, dy]: Point| {
        let pairs = index.pair(reference.iter().map(|&[x, y]| [x + dx, y + dy]), TOLERANCE);
        // The share of random shifts that would be as small as this one.
        let share = (std::f64::consts::PI * (dx * dx + dy * dy + 4.0) / area).min(1.0);
        let rivals = (some.len() * others.len()) as f64 * if known { share } else { 1.0 };
        (log_poisson_tail(pairs.len().saturating_sub(1), 2.0 * expected) + rivals.ln(), pairs)
    };
    let (log_chance, pairs) = shifts.map(judge).min_by(|a, b| a.0.total_cmp(&b.0))?;
    let needed = if expected < 0.005 { 0.02f64 } else { 1e-8 };
    (log_chance < needed.ln() && !pairs.is_empty()).then_some(pairs)
}

/// As [`correspond`], for lists of which some stars lie on each other as they are.
pub fn correspond_in_place(
    reference: &[Point],
    frame: &[Point],
    area: f64,
) -> Option<Vec<(usize, usize)>> {
    let pairs = Index::new(frame).pair(reference.iter().copied(), TOLERANCE);
    let expected = expected_pairs(reference, frame, area);
    // Where there are many stars, a true match has had its pattern.
    (expected < 1.0 && log_poisson_tail(pairs.len(), expected) < CHANCE.ln()).then_some(pairs)
}

/// As [`correspond_shifted`], for two images that share only their two or three brightest sources.
/// Those must lie as far apart in both, to a fraction of a pixel.
pub fn correspond_few(
    reference: &[Point],
    frame: &[Point],
    area: f64,
) -> Option<Vec<(usize, usize)>> {
    const BRIGHTEST: usize = 3;
    const LEAST_MISS: f64 = 0.5;
    let some = |points: &[Point]| {
        let count = points.len().min(BRIGHTEST);
        (0..count * count).map(move |i| (i / count, i % count)).filter(|(a, b)| a != b)
    };
    let chance = |(a, b): (usize, usize), (c, d): (usize, usize)| {
        let shift = [0, 1].map(|axis| frame[c][axis] - reference[a][axis]);
        let miss = distance([reference[b][0] + shift[0], reference[b][1] + shift[1]], frame[d]);
        // Sources crowd on a galaxy, so only the area around the pair counts.
        let around = std::f64::consts::PI * (2.0 * distance(frame[c], frame[d])).powi(2);
        let pairs = |rank: usize| (rank * (rank + 1)) as f64;
        let rivals = 0.5 * pairs(a.max(b)) * pairs(c.max(d));
        (rivals * std::f64::consts::PI * miss.max(LEAST_MISS).powi(2) / area.min(around), shift)
    };
    let all = some(reference).flat_map(|own| some(frame).map(move |other| chance(own, other)));
    let (least, [dx, dy]) = all.min_by(|a, b| a.0.total_cmp(&b.0))?;
    let moved = reference.iter().map(|&[x, y]| [x + dx, y + dy]);
    (least < CHANCE && reference.len().min(frame.len()) < FEW)
        .then(|| Index::new(frame).pair(moved, TOLERANCE))
}

/// The pairs that chance makes of two lists that are spread evenly over an `area`.
fn expected_pairs(reference: &[Point], frame: &[Point], area: f64) -> f64 {
    (reference.len() * frame.len()) as f64 * std::f64::consts::PI * TOLERANCE.powi(2) / area
}

/// Chernoff's bound on the logarithm of the chance of `count` or more events.
fn log_poisson_tail(count: usize, expected: f64) -> f64 {
    let count = count as f64;
    if count <= expected { 0.0 } else { count - expected - count * (count / expected).ln() }
}

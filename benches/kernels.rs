//! The core's kernels on a crowded 1024 x 1024 frame.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use crowdia_core::align::register::Transform;
use crowdia_core::testing::{random_stars, star_field};
use crowdia_core::{
    Frame, align::resample, align::stars, ccd::cosmics, coadd::combine, difference::ois,
    numeric::fit,
};
use ndarray::{Array2, Array3, s};

const SIZE: usize = 1024;

fn field(fwhm: f64, seed: u64) -> Frame<'static> {
    let faint = |&[x, y, flux]: &[f64; 3]| [x, y, flux / 30.0];
    let stars: Vec<_> = random_stars(20_000, SIZE, 1).iter().map(faint).collect();
    star_field(&stars, SIZE, fwhm, seed)
}

fn subtraction(c: &mut Criterion) {
    let (reference, frame) = (field(2.4, 2), field(3.2, 3));
    let prepare = || {
        let basis = ois::Basis::new(
            7,
            &[
                ois::Component::gaussian(0.7, 6),
                ois::Component::gaussian(1.5, 4),
                ois::Component::gaussian(3.0, 2),
            ],
        )
        .unwrap();
        let options = ois::Options {
            tile: 48,
            max_degree: Some(2),
            scale_degree: 0,
            softening: 0.005,
            fwhm: 2.4,
            least_error: 0.0,
            reject: 5.0,
            plane: false,
            local_scale: true,
            flux_scale: None,
            few_stars: false,
            template: false,
        };
        ois::Subtractor::new(&reference, vec![], basis, options).unwrap()
    };
    c.bench_function("normal equations", |b| b.iter(prepare));
    let subtractor = prepare();
    c.bench_function("further epoch", |b| b.iter(|| subtractor.subtract(&frame, 3.2, 0.0)));
    let kernel = Array2::from_elem((15, 15), 1.0 / 225.0);
    c.bench_function("convolution, one thread", |b| {
        b.iter(|| ois::convolve(frame.data.view(), kernel.view()))
    });
}

fn frames(c: &mut Criterion) {
    let frames: Vec<_> = (0..20).map(|seed| field(3.0, seed)).collect();
    let options = combine::Options { kappa: 3.0, keep_saturated: false };
    c.bench_function("combine of 20", |b| {
        b.iter(|| combine::combine(&frames, &[1.0; 20], &options))
    });
    let turned = |[x, y]: [f64; 2]| [x - 0.01 * y + 7.3, 0.01 * x + y - 4.6];
    let transform = Transform::affine(turned, (SIZE, SIZE));
    c.bench_function("resampling", |b| b.iter(|| resample::resample(&frames[0], &transform)));
    let options = cosmics::Options {
        seeing: (3.0, 3.0),
        max_fwhm: 1.5,
        threshold: 8.0,
        track_threshold: Some(6.0),
        gain: None,
    };
    c.bench_function("cosmics", |b| b.iter(|| cosmics::remove(frames[0].view(), &options)));
    c.bench_function("200 stars by Gaussian fits", |b| b.iter(|| stars::find(&frames[0], 200)));
}

fn fits(c: &mut Criterion) {
    let mut stamps = Array3::zeros((1000, 15, 15));
    for i in 0..1000 {
        let star = star_field(&[[7.3, 6.8, 2e4]], 15, 3.0, i as u64);
        stamps.slice_mut(s![i, .., ..]).assign(&star.data);
    }
    let errors = Array3::from_elem(stamps.dim(), 3.0);
    c.bench_function("1000 Moffat fits", |b| {
        b.iter(|| fit::moffats(black_box(stamps.view()), errors.view(), 3.0))
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(20);
    targets = subtraction, frames, fits
}
criterion_main!(benches);

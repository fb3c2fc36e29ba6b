//! The families of functions from which a kernel's basis is made.
//!
//! A new family is a function that gives its [`Profiles`], and a line in [`Component::profiles`].

use crate::error::{Error, Result, require};
use crate::numeric::linalg::dot;
use crate::numeric::polynomial::powers;

/// Some functions of one family. The family says what `width` (in pixels) and `degree` mean.
#[derive(Debug, Clone, Copy)]
pub struct Component<'a> {
    pub family: &'a str,
    pub width: f64,
    pub degree: usize,
}

/// Separable functions: each is `profiles[i](x) * profiles[j](y)` for one of the `pairs` (i, j).
///
/// A profile has `2 * radius + 1` values. The first function of a basis must not sum to zero,
/// since it carries the flux.
pub struct Profiles {
    pub profiles: Vec<Vec<f64>>,
    pub pairs: Vec<(usize, usize)>,
    /// Whether they are too many to be fitted freely. They are then the same across the frame, and
    /// are held near zero as far as that predicts better.
    pub pixels: bool,
}

impl Component<'_> {
    pub fn gaussian(sigma: f64, degree: usize) -> Self {
        Self { family: "gaussian", width: sigma, degree }
    }

    pub(super) fn profiles(&self, radius: usize) -> Result<Profiles> {
        match self.family {
            "gaussian" => gaussian(radius, self.width, self.degree),
            "delta" => delta(radius, self.width, self.degree),
            other => Err(Error::Invalid(format!("there is no kernel basis {other:?}"))),
        }
    }
}

/// A Gaussian times each `x^i y^j` with `i + j <= degree`, after Alard & Lupton (1998).
fn gaussian(radius: usize, sigma: f64, degree: usize) -> Result<Profiles> {
    require(
        sigma >= 0.3 && degree <= (2 * radius).min(10),
        "each of the kernel's Gaussians needs a sigma of at least 0.3 px, and a degree of at most 10 and at most twice the radius",
    )?;
    Ok(Profiles {
        profiles: orthonormal_profiles(radius, sigma, degree),
        pairs: powers(degree).collect(),
        pixels: false,
    })
}

/// A function for each pixel of a disc, which reaches this many `steps` from the centre. With a
/// `spacing` above one pixel they are tents, which serve as well if the reference's stars are wider.
fn delta(radius: usize, spacing: f64, steps: usize) -> Result<Profiles> {
    let reach = steps as f64;
    require(
        spacing >= 1.0 && steps <= 12 && reach * spacing < radius as f64 + 1.0,
        "a kernel's delta functions must be at least 1 px apart, at most 25 along an axis, and within its radius",
    )?;
    let nodes: Vec<f64> = (0..=2 * steps).map(|i| i as f64 - reach).collect();
    let tent = |node: &f64| {
        let offsets = (0..=2 * radius).map(|i| (i as f64 - radius as f64) / spacing);
        offsets.map(|offset| (1.0 - (offset - node).abs()).max(0.0)).collect()
    };
    let pairs = (0..nodes.len().pow(2)).map(|i| (i % nodes.len(), i / nodes.len()));
    Ok(Profiles {
        pairs: pairs.filter(|&(i, j)| nodes[i].hypot(nodes[j]) < reach + 0.7).collect(),
        profiles: nodes.iter().map(tent).collect(),
        pixels: true,
    })
}

/// `u^n exp(-u^2 / 2)` for n up to `degree`, made orthonormal by Gram-Schmidt. They span the same
/// functions as the plain powers do, and the normal equations are far better conditioned.
fn orthonormal_profiles(radius: usize, sigma: f64, degree: usize) -> Vec<Vec<f64>> {
    let offsets = || (0..=2 * radius).map(|i| (i as f64 - radius as f64) / sigma);
    let mut profiles: Vec<Vec<f64>> = Vec::new();
    for power in 0..=degree as i32 {
        let mut profile: Vec<f64> =
            offsets().map(|u| u.powi(power) * (-0.5 * u * u).exp()).collect();
        for earlier in &profiles {
            let overlap = dot(&profile, earlier);
            profile.iter_mut().zip(earlier).for_each(|(value, other)| *value -= overlap * other);
        }
        let norm = dot(&profile, &profile).sqrt().max(f64::MIN_POSITIVE);
        profiles.push(profile.into_iter().map(|value| value / norm).collect());
    }
    profiles
}

#[cfg(test)]
mod tests {
    use ndarray::{Array2, s};

    use super::super::tests::options;
    use super::super::{Basis, Subtractor, convolve};
    use super::*;
    use crate::testing::{normal_noise, with_error};

    #[test]
    fn a_delta_function_basis_recovers_a_kernel_with_two_peaks() {
        let mut kernel = Array2::zeros((5, 5));
        (kernel[[2, 2]], kernel[[0, 3]]) = (0.5, 0.3);
        let sky = normal_noise((132, 132), 1) * 1000.0;
        let reference = with_error(sky.slice(s![2..130, 2..130]).to_owned(), 1.0);
        let frame = convolve(sky.view(), kernel.view()) + normal_noise((128, 128), 2);
        let deltas = Component { family: "delta", width: 1.0, degree: 2 };
        let basis = Basis::new(2, &[Component::gaussian(1.0, 0), deltas]).unwrap();
        let subtractor = Subtractor::new(&reference, vec![], basis, options(Some(0))).unwrap();
        let found =
            subtractor.subtract(&with_error(frame, 1.0), 3.0, 0.0).unwrap().difference.kernel;
        // The noise is a thousandth of the signal in each of thousands of pixels.
        let misses = found.at(64.0, 64.0) - kernel;
        assert!(misses.iter().all(|miss| miss.abs() < 1e-3), "{misses}");
    }

    #[test]
    fn an_unknown_family_and_an_empty_basis_are_refused() {
        assert!(Basis::new(3, &[Component { family: "shapelet", width: 1.0, degree: 2 }]).is_err());
        assert!(Basis::new(3, &[]).is_err());
    }
}

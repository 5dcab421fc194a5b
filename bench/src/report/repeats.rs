//! A figure as each repeat had it.

use super::figure;

/// Never empty.
#[derive(Clone)]
pub struct Repeats(pub(super) Vec<f64>);

impl Repeats {
    /// The least value, the median and the greatest.
    pub fn spread(&self) -> [f64; 3] {
        let mut values = self.0.clone();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        [values[0], median, values[last]]
    }

    pub fn median(&self) -> f64 {
        self.spread()[1]
    }

    /// The median and its unit, and half the range as a part of the median.
    pub fn summary(&self, unit: &str) -> String {
        let [least, median, most] = self.spread();
        let text = format!("{}{unit}", figure(median));
        match least == most || median == 0.0 {
            true => text,
            false => format!("{text} ±{:.0}%", 50.0 * (most - least) / median),
        }
    }

    /// Each repeat has its own ratio, since the machine's speed drifts between them.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect())
    }

    pub fn mean(cases: &[Self]) -> Option<Self> {
        let repeats = cases.iter().map(|case| case.0.len()).min()?;
        let mean = |at| cases.iter().map(|case| case.0[at]).sum::<f64>() / cases.len() as f64;
        Some(Self((0..repeats).map(mean).collect()))
    }

    pub fn geometric_mean(cases: &[Self]) -> Option<Self> {
        let logarithms = Vec::from_iter(cases.iter().map(|case| case.map(f64::ln)));
        Some(Self::mean(&logarithms)?.map(f64::exp))
    }

    /// The case with the least median comes first.
    pub fn sorted(mut cases: Vec<Self>) -> Vec<Self> {
        cases.sort_by(|a, b| a.median().total_cmp(&b.median()));
        cases
    }

    pub fn map(&self, change: fn(f64) -> f64) -> Self {
        Self(self.0.iter().copied().map(change).collect())
    }
}

#[test]
fn a_mean_of_cases_keeps_the_repeats_that_all_of_them_finished() {
    let cases = [Repeats(vec![1.0, 2.0, 50.0]), Repeats(vec![4.0, 18.0])];
    assert_eq!(Repeats::mean(&cases).unwrap().0, [2.5, 10.0]);
    let [least, _, most] = Repeats::geometric_mean(&cases).unwrap().spread();
    assert!((least - 2.0).abs() < 1e-9 && (most - 6.0).abs() < 1e-9);
    assert!(Repeats::mean(&[]).is_none());
}

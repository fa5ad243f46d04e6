//! Repeated measurements of one time, or of one ratio.

use std::fmt;

/// Sorted. Times are in seconds.
#[derive(Default)]
pub(crate) struct Samples(Vec<f64>);

impl Samples {
    pub(crate) fn add(&mut self, value: f64) {
        self.0.push(value);
        self.0.sort_by(f64::total_cmp);
    }

    pub(crate) fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }
}

/// The median, and then the least and the greatest.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scale, unit) = if self.median() < 1e-3 {
            (1e6, "µs")
        } else {
            (1e3, "ms")
        };
        let [median, least, greatest] =
            [self.median(), self.0[0], self.0[self.0.len() - 1]].map(|time| time * scale);
        let digits = usize::from(median < 100.0) + usize::from(median < 10.0);
        write!(
            f,
            "{median:.digits$} {unit} ({least:.digits$}-{greatest:.digits$})"
        )
    }
}

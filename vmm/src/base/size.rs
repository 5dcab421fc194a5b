//! Sizes in bytes.

use std::fmt;

pub(crate) const MIB: u64 = 1 << 20;

/// Bytes, as one would type them.
pub(crate) struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut units = [(40, "T"), (30, "G"), (20, "M"), (10, "K")].into_iter();
        let unit = units.find(|&(shift, _)| self.0 >> shift > 0);
        let (shift, suffix) = unit.unwrap_or((0, " bytes"));
        let tenths = (self.0 as f64 / (1u64 << shift) as f64 * 10.0).round();
        write!(f, "{}{suffix}", tenths / 10.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_they_are_typed() {
        let shown = [512, 96 * MIB, 1536 * MIB, 1 << 40].map(|size| Size(size).to_string());
        assert_eq!(shown, ["512 bytes", "96M", "1.5G", "1T"]);
    }
}

//! The inode numbers that guests see.
//!
//! A guest sees one file system where the host may have many, whose numbers collide. So the top 16
//! bits of a number are replaced by a prefix that stands for the device and for those bits. The
//! first prefix is zero, so most files keep their host number.

use std::collections::HashMap;

use crate::host::HostInode;
use crate::{Errno, Result};

const KEPT_BITS: u32 = 48;

#[derive(Default)]
pub(crate) struct Numbering {
    prefixes: HashMap<(u64, u64), u16>,
}

impl Numbering {
    /// The guest's number for `inode`, or `EOVERFLOW` once all 65,536 prefixes are taken.
    pub fn number(&mut self, inode: HostInode) -> Result<u64> {
        let range = (inode.device, inode.ino >> KEPT_BITS);
        let prefix = match self.prefixes.get(&range) {
            Some(&prefix) => prefix,
            None => {
                let next = u16::try_from(self.prefixes.len()).map_err(|_| Errno::OVERFLOW)?;
                self.prefixes.insert(range, next);
                next
            }
        };
        Ok(u64::from(prefix) << KEPT_BITS | inode.ino & ((1 << KEPT_BITS) - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_distinct_and_repeatable() {
        let mut numbering = Numbering::default();
        let inodes = [(8, 7), (9, 7), (8, 1 << KEPT_BITS | 7), (8, 2)];
        let mut pass = || inodes.map(|(device, ino)| numbering.number(HostInode { device, ino }));
        let expected = [7, 1 << KEPT_BITS | 7, 2 << KEPT_BITS | 7, 2].map(Ok);
        assert_eq!(pass(), expected);
        assert_eq!(pass(), expected);
    }

    #[test]
    fn prefixes_run_out_without_a_collision() {
        let mut numbering = Numbering::default();
        let mut number = |device| numbering.number(HostInode { device, ino: 1 });
        assert!((0..1 << 16).all(|device| number(device).is_ok()));
        assert_eq!(number(1 << 16), Err(Errno::OVERFLOW));
        assert_eq!(number(0), Ok(1));
    }
}

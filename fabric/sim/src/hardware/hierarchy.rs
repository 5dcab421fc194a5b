//! One host's caches: an L1 for each core, under a shared LLC that includes them all.

use super::{Cache, LINE_BYTES, Line};
use crate::Config;
use crate::protocol::members;

const CORE_BITS: usize = u32::BITS as usize;

/// The L1s that may have a line. They drop lines without telling.
#[derive(Clone, Copy, Default)]
struct Copies {
    /// Cores that are `CORE_BITS` apart share a bit.
    cores: u32,
    /// There is one, and it may write.
    is_writable: bool,
}

impl Copies {
    #[inline]
    fn for_each(self, l1s: &mut [Cache<bool>], mut action: impl FnMut(&mut Cache<bool>)) {
        for mut core in members(self.cores).map(usize::from) {
            while let Some(l1) = l1s.get_mut(core) {
                action(l1);
                core += CORE_BITS;
            }
        }
    }

    #[inline]
    fn invalidate(self, l1s: &mut [Cache<bool>], line: Line) {
        self.for_each(l1s, |l1| _ = l1.remove(line));
    }

    #[inline]
    fn write_protect(&mut self, l1s: &mut [Cache<bool>], line: Line) {
        if std::mem::take(&mut self.is_writable) {
            self.for_each(l1s, |l1| {
                if let Some(is_writable) = l1.peek(line) {
                    *is_writable = false;
                }
            });
        }
    }
}

pub struct Hierarchy {
    /// Each entry says whether its line is writable.
    l1s: Vec<Cache<bool>>,
    llc: Cache<Copies>,
}

impl Hierarchy {
    pub fn new(config: &Config, cores: usize) -> Self {
        let l1 = |_| Cache::new(config.l1_bytes / LINE_BYTES, config.l1_ways);
        let llc_lines = config.llc_bytes / LINE_BYTES * cores as u64;
        Self {
            l1s: (0..cores).map(l1).collect(),
            llc: Cache::new(llc_lines, config.llc_ways),
        }
    }

    #[inline]
    pub fn hits_l1(&mut self, core: usize, line: Line, write: bool) -> bool {
        let entry = self.l1s[core].get(line);
        entry.is_some_and(|is_writable| *is_writable || !write)
    }

    /// Brings in a line that missed the L1, and returns the one that leaves the LLC for it.
    pub fn fill(&mut self, core: usize, line: Line, write: bool) -> Option<Line> {
        let only_this = Copies {
            cores: 1 << (core % CORE_BITS),
            is_writable: write,
        };
        let mut victim = None;
        match self.llc.get(line) {
            Some(copies) if write => {
                std::mem::replace(copies, only_this).invalidate(&mut self.l1s, line);
            }
            Some(copies) => {
                copies.write_protect(&mut self.l1s, line);
                copies.cores |= only_this.cores;
            }
            None => victim = self.llc.insert(line, only_this),
        }
        if let Some((line, copies)) = victim {
            copies.invalidate(&mut self.l1s, line);
        }
        self.l1s[core].insert(line, write);
        victim.map(|(line, _)| line)
    }

    pub fn invalidate(&mut self, line: Line) {
        if let Some(copies) = self.llc.remove(line) {
            copies.invalidate(&mut self.l1s, line);
        }
    }

    pub fn write_protect(&mut self, line: Line) {
        if let Some(copies) = self.llc.peek(line) {
            copies.write_protect(&mut self.l1s, line);
        }
    }
}

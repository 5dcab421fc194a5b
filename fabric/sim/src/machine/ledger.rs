//! The accounts: frames, misses, and whether each migration did good or harm.
//!
//! A page's gain is in idle latencies, and leaves out the cost of moving it.

use super::{Machine, Source, page_of};
use crate::hardware::{DIRECTORY_LATENCY, Line, PAGE_BYTES};

impl Machine {
    /// Makes `host` the page's home, unless its memory is full.
    pub(super) fn take_frame(&mut self, page: u32, host: u8) -> bool {
        let free = &mut self.hosts[usize::from(host)].free_frames;
        if *free == 0 {
            return false;
        }
        *free -= 1;
        let taken = self.config.local_memory / PAGE_BYTES - *free;
        self.outcome.peak_local_pages = self.outcome.peak_local_pages.max(taken);
        self.pages[page as usize].home = Some(host);
        true
    }

    pub(super) fn free_frame(&mut self, page: u32, host: u8) {
        self.hosts[usize::from(host)].free_frames += 1;
        self.pages[page as usize].home = None;
        self.outcome.revocations += 1;
        self.close_account(page);
    }

    pub(super) fn count_move(&mut self, page: u32, lines: u32) {
        self.outcome.migrated_lines += u64::from(lines);
        self.pages[page as usize].gain.get_or_insert(0);
    }

    pub(super) fn count_miss(&mut self, line: Line, source: Source) {
        match source {
            Source::Local => {
                self.outcome.local_accesses += 1;
                self.credit(
                    line,
                    (self.interconnect.round_trip() + DIRECTORY_LATENCY) as i64,
                );
            }
            Source::Cxl => self.outcome.cxl_accesses += 1,
            Source::Home | Source::OtherHost => self.outcome.inter_host_accesses += 1,
        }
    }

    /// An access took four hops because its line had migrated.
    pub(super) fn count_detour(&mut self, line: Line) {
        self.credit(line, -(self.interconnect.round_trip() as i64));
    }

    pub(super) fn close_account(&mut self, page: u32) {
        if let Some(gain) = self.pages[page as usize].gain.take() {
            self.outcome.migrations += 1;
            self.outcome.harmful_migrations += u64::from(gain < 0);
        }
    }

    fn credit(&mut self, line: Line, cycles: i64) {
        if let Some(gain) = &mut self.pages[page_of(line) as usize].gain {
            *gain += cycles;
        }
    }
}

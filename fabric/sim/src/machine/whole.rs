//! Migration of whole pages by the hosts' kernels, in one batch for each interval.

use super::{Machine, lines_of};
use crate::Scheme;
use crate::hardware::{Cycles, Dram, LLC_LATENCY, Line, NANOSECOND, PAGE_LINES, cycles};
use crate::protocol::HostLine;

/// The kernel's work for one page, which the cores of its host share.
const PAGE_COST: Cycles = 20_000 * NANOSECOND;
/// What a batch's shootdown costs every core.
const SHOOTDOWN: Cycles = 5_000 * NANOSECOND;

/// One host's part of a batch.
#[derive(Clone)]
struct Batch {
    pages: u64,
    /// When its copies end.
    end: Cycles,
    /// Once its memory is full: the pages there, the coldest last.
    victims: Option<Vec<u32>>,
}

impl Machine {
    /// An access to a page in another host's DRAM: four hops, and nothing is cached.
    pub(super) fn access_uncached(
        &mut self,
        host: u8,
        home: u8,
        line: Line,
        write: bool,
        at: Cycles,
    ) -> Cycles {
        self.count_detour(line);
        let at = self.interconnect.up(host, write, at);
        let mut at = self.interconnect.down(home, write, at) + LLC_LATENCY;
        let state = self.state(home, line);
        if !state.allows(write) {
            at = self.interconnect.dram(Dram::Host(home), line, at);
        } else if write {
            state.store(());
        }
        let at = self.interconnect.up(home, !write, at);
        self.interconnect.down(host, !write, at)
    }

    pub(super) fn end_interval(&mut self) {
        let interval = cycles(self.config.interval);
        self.interval_end = self.now + interval;
        let Some(heat) = &mut self.heat else { return };
        let wishes = heat.wishes();
        // A kernel takes on as much as one core can do in an interval.
        let limit = (interval / PAGE_COST).max(1);
        let empty = Batch {
            pages: 0,
            end: self.now,
            victims: None,
        };
        let mut batches = vec![empty; self.hosts.len()];
        for (host, page) in wishes {
            let entry = &self.pages[page as usize];
            let follows_vote = self.scheme == Scheme::OsSkew;
            match (entry.home, entry.vote.winner()) {
                (None, winner) if !follows_vote || winner == Some(host) => {
                    let batch = &mut batches[usize::from(host)];
                    if batch.pages < limit {
                        self.promote(page, host, batch);
                    }
                }
                (Some(home), winner) if follows_vote && winner != Some(home) => {
                    let batch = &mut batches[usize::from(home)];
                    if batch.pages < limit {
                        self.demote(page, home, batch);
                    }
                }
                _ => {}
            }
        }
        if batches.iter().any(|batch| batch.pages > 0) {
            self.charge(&batches);
        }
    }

    fn charge(&mut self, batches: &[Batch]) {
        let cores = self.config.cores;
        for (batch, pipelines) in batches.iter().zip(self.pipelines.chunks_mut(cores)) {
            let copying = match self.scheme {
                Scheme::Nomad => 0,
                _ => batch.end - self.now,
            };
            let length = SHOOTDOWN + batch.pages * PAGE_COST / cores as u64 + copying;
            pipelines.iter_mut().for_each(|core| core.interrupt(length));
        }
    }

    fn promote(&mut self, page: u32, host: u8, batch: &mut Batch) {
        if self.hosts[usize::from(host)].free_frames == 0 {
            match self.colder_than(page, host, batch) {
                Some(victim) => self.demote(victim, host, batch),
                None => return,
            }
        }
        for line in lines_of(page) {
            self.recall(line, self.now);
            *self.state(host, line) = HostLine::resident();
        }
        let start = batch.end;
        for line in lines_of(page) {
            let at = self.interconnect.dram(Dram::Pool, line, start);
            let at = self.interconnect.down(host, true, at);
            batch.end = self.interconnect.dram(Dram::Host(host), line, at);
        }
        batch.pages += 1;
        self.take_frame(page, host);
        self.count_move(page, PAGE_LINES);
    }

    fn demote(&mut self, page: u32, host: u8, batch: &mut Batch) {
        let start = batch.end;
        for line in lines_of(page) {
            self.caches(host).invalidate(line);
            *self.state(host, line) = HostLine::default();
            let at = self.interconnect.dram(Dram::Host(host), line, start);
            let at = self.interconnect.up(host, true, at);
            batch.end = self.interconnect.dram(Dram::Pool, line, at);
        }
        batch.pages += 1;
        self.free_frame(page, host);
    }

    /// The coldest page in `host`'s memory, if it is colder than `page`.
    fn colder_than(&self, page: u32, host: u8, batch: &mut Batch) -> Option<u32> {
        let heat = self.heat.as_ref()?;
        let is_here = |&page: &u32| self.pages[page as usize].home == Some(host);
        let victims = batch.victims.get_or_insert_with(|| {
            let mut pages: Vec<_> = (0..self.pages.len() as u32).filter(is_here).collect();
            pages.sort_by_key(|&page| std::cmp::Reverse(heat.of(host, page)));
            pages
        });
        while victims.pop_if(|victim| !is_here(victim)).is_some() {}
        victims.pop_if(|victim| heat.of(host, *victim) < heat.of(host, page))
    }
}

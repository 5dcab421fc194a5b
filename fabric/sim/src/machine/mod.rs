//! The simulated machine under one scheme.
//!
//! Accesses take effect in the order of the trace, each with all its messages before the next.
//! Time is kept apart from that: each core has its own clock, and cores meet in the queues of the
//! links and the DRAM.

mod coherence;
mod heat;
mod ledger;
mod partial;
mod whole;

use std::collections::TryReserveError;

use cxlpod_migration::Vote;

use crate::hardware::{
    Cache, Cycles, DIRECTORY_WAYS, Distance, Hierarchy, Interconnect, L1_LATENCY, LLC_LATENCY,
    Line, PAGE_BYTES, PAGE_LINES, Pipeline, cycles,
};
use crate::protocol::{DeviceLine, HostLine};
use crate::{Config, Outcome, Scheme};
use heat::Heat;
use partial::TableCaches;

/// No core's clock falls further behind the foremost: 65 µs. This bounds the channels' calendars.
const MAX_SKEW: Cycles = 1 << 18;

/// An access, checked and with its line numbered.
#[derive(Clone, Copy)]
pub struct Touch {
    pub host: u8,
    pub core: u8,
    pub write: bool,
    pub line: Line,
    pub gap: u32,
    /// The load that gave it its address.
    pub after: Distance,
}

/// Where a miss in the LLC was served.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Local,
    Cxl,
    /// The host that has a frame for the page, if that is another.
    Home,
    OtherHost,
}

#[derive(Default)]
struct Page {
    /// The host that has a frame for it.
    home: Option<u8>,
    vote: Vote,
    /// Once data has moved: the cycles which that saved its home, less those it cost the others.
    gain: Option<i64>,
}

struct Host {
    caches: Hierarchy,
    free_frames: u64,
}

pub struct Machine {
    scheme: Scheme,
    config: Config,
    pipelines: Vec<Pipeline>,
    hosts: Vec<Host>,
    interconnect: Interconnect,
    /// The lines that the device's directory has entries for.
    directory: Cache,
    tables: Option<TableCaches>,
    heat: Option<Heat>,
    pages: Vec<Page>,
    device_lines: Vec<DeviceLine<()>>,
    /// For each line, every host's state.
    host_lines: Vec<HostLine<()>>,
    /// The foremost core's clock.
    now: Cycles,
    interval_end: Cycles,
    /// The accesses of the warm-up that are yet to come.
    warm_up: u64,
    /// When it ended.
    start: Cycles,
    outcome: Outcome,
}

fn page_of(line: Line) -> u32 {
    line / PAGE_LINES
}

fn lines_of(page: u32) -> std::ops::Range<Line> {
    page * PAGE_LINES..(page + 1) * PAGE_LINES
}

impl Machine {
    /// `config` has been checked.
    pub fn new(scheme: Scheme, config: &Config) -> Self {
        let host = |_| Host {
            caches: Hierarchy::new(config),
            free_frames: config.local_memory / PAGE_BYTES,
        };
        Self {
            scheme,
            config: config.clone(),
            pipelines: vec![Pipeline::new(config.misses); config.hosts * config.cores],
            hosts: (0..config.hosts).map(host).collect(),
            interconnect: Interconnect::new(config),
            directory: Cache::new(config.directory_entries, DIRECTORY_WAYS),
            tables: (scheme == Scheme::Pipm).then(|| TableCaches::new(config)),
            heat: Heat::new(scheme, config),
            pages: Vec::new(),
            device_lines: Vec::new(),
            host_lines: Vec::new(),
            now: 0,
            interval_end: cycles(config.interval),
            warm_up: config.warm_up,
            start: 0,
            outcome: Outcome::default(),
        }
    }

    /// About what each page of the footprint costs in the simulator's own memory.
    pub fn bytes_per_page(&self) -> usize {
        let line = size_of::<DeviceLine<()>>() + self.hosts.len() * size_of::<HostLine<()>>();
        let heat = self.heat.as_ref().map_or(0, Heat::bytes_per_page);
        size_of::<Page>() + PAGE_LINES as usize * line + heat
    }

    /// Makes sure that `add_page` needs no more memory for the next `pages`.
    pub fn reserve(&mut self, pages: usize) -> Result<(), TryReserveError> {
        let lines = pages * PAGE_LINES as usize;
        self.pages.try_reserve_exact(pages)?;
        self.device_lines.try_reserve_exact(lines)?;
        self.host_lines
            .try_reserve_exact(lines * self.hosts.len())?;
        self.heat
            .as_mut()
            .map_or(Ok(()), |heat| heat.reserve(pages))
    }

    /// Adds the next page, which is page `number` of the trace's address space.
    pub fn add_page(&mut self, number: u64) {
        let (hosts, lines) = (self.hosts.len(), PAGE_LINES as usize);
        let page = self.pages.len() as u32;
        let state = match self.scheme {
            Scheme::Ideal => HostLine::resident(),
            _ => HostLine::default(),
        };
        self.pages.push(Page::default());
        self.device_lines
            .extend(std::iter::repeat_n(DeviceLine::default(), lines));
        self.host_lines
            .extend(std::iter::repeat_n(state, lines * hosts));
        if let Some(heat) = &mut self.heat {
            heat.add_page();
        }
        if self.scheme == Scheme::HwStatic {
            self.take_frame(page, (number % hosts as u64) as u8);
        }
    }

    pub fn run(&mut self, mut touches: &[Touch]) {
        if self.warm_up > 0 {
            let count = self.warm_up.min(touches.len() as u64);
            let early;
            (early, touches) = touches.split_at(count as usize);
            early.iter().for_each(|touch| self.step(touch));
            self.warm_up -= count;
            if self.warm_up == 0 {
                self.start_counting();
            }
        }
        touches.iter().for_each(|touch| self.step(touch));
        self.outcome.accesses += touches.len() as u64;
    }

    /// Ends the warm-up. All cores go on once the last of its accesses has ended.
    fn start_counting(&mut self) {
        self.start = self.outcome.cycles;
        for pipeline in &mut self.pipelines {
            pipeline.wait_until(self.start);
        }
        self.interconnect.link_bytes = 0;
        self.outcome = Outcome {
            cycles: self.start,
            peak_local_pages: self.outcome.peak_local_pages,
            ..Outcome::default()
        };
    }

    pub fn finish(mut self) -> Outcome {
        (0..self.pages.len() as u32).for_each(|page| self.close_account(page));
        self.outcome.cycles -= self.start;
        self.outcome.pages = self.pages.len() as u64;
        self.outcome.link_bytes = self.interconnect.link_bytes;
        self.outcome
    }

    #[inline]
    fn step(&mut self, touch: &Touch) {
        let horizon = self.interconnect.horizon;
        let pipeline = self.pipeline(touch);
        let issue = pipeline.issue(touch.gap, touch.write, horizon);
        let start = issue.max(pipeline.has_address(touch.after));
        self.now = self.now.max(issue);
        self.interconnect.horizon = self.now.saturating_sub(MAX_SKEW);
        let end = self.access(touch, start);
        self.pipeline(touch).complete(touch.write, end);
        self.outcome.cycles = self.outcome.cycles.max(end);
        if self.now >= self.interval_end {
            self.end_interval();
        }
    }

    /// Returns when the access ends.
    fn access(&mut self, touch: &Touch, at: Cycles) -> Cycles {
        let (host, line, write) = (touch.host, touch.line, touch.write);
        if let Some(arrival) = self.caches(host).look_up_l1(touch.core.into(), line, write) {
            return arrival.max(at + L1_LATENCY);
        }
        let at = at + L1_LATENCY + LLC_LATENCY;
        if self.scheme == Scheme::Ideal {
            self.snoop(host, line, write);
        }
        if self.state(host, line).allows(write) {
            self.fill(touch, at, at);
            return at;
        }
        let (place, at) = self.pipeline(touch).start_miss(at);
        let (end, source) = match self.pages[page_of(line) as usize].home {
            Some(home) if home != host && self.heat.is_some() => {
                let end = self.access_uncached(host, home, line, write, at);
                (end, Source::Home)
            }
            _ => {
                let (end, source) = self.miss(host, line, write, at);
                self.fill(touch, at, end);
                (end, source)
            }
        };
        self.pipeline(touch).end_miss(place, end);
        self.count_miss(line, source);
        self.vote(host, page_of(line), source, at);
        if let Some(heat) = &mut self.heat {
            heat.record(host, page_of(line));
        }
        end
    }

    /// Makes room `at` for a line whose data is there on `arrival`.
    fn fill(&mut self, touch: &Touch, at: Cycles, arrival: Cycles) {
        let (host, line, write) = (touch.host, touch.line, touch.write);
        if write {
            self.state(host, line).store(());
        }
        let core = touch.core.into();
        if let Some(victim) = self.caches(host).fill(core, line, write, arrival) {
            self.evict(host, victim, at);
        }
    }

    fn pipeline(&mut self, touch: &Touch) -> &mut Pipeline {
        &mut self.pipelines[usize::from(touch.host) * self.config.cores + usize::from(touch.core)]
    }

    fn caches(&mut self, host: u8) -> &mut Hierarchy {
        &mut self.hosts[usize::from(host)].caches
    }

    fn state(&mut self, host: u8, line: Line) -> &mut HostLine<()> {
        &mut self.host_lines[line as usize * self.hosts.len() + usize::from(host)]
    }
}

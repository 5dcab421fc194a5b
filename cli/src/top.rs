//! `cxlpod top`: a pod's counters, and how fast they move.

use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use anyhow::Result;
use comfy_table::CellAlignment::{Left, Right};
use crossterm::style::Print;
use crossterm::terminal::{
    Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen, LeaveAlternateScreen,
};
use crossterm::{cursor, queue};
use cxlpod_vmm::stdio::Blocking;
use cxlpod_vmm::{Stats, Stop};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::stdio::{stdin, stdout};
use rustix::termios::tcgetwinsize;

use crate::pods::Name;
use crate::terminal::RawMode;
use crate::{table, units};

const MIB: f64 = (1 << 20) as f64;
const PAGES_PER_MIB: f64 = MIB / 4096.0;
const BAR_WIDTH: u64 = 12;
/// The widths keep the columns still while the figures change.
const COLUMNS: [table::Column; 9] = [
    ("Node", Left, 4),
    ("State", Left, 8),
    ("Owns MiB", Right, 8),
    ("Maps MiB", Right, 8),
    ("Hits/s", Right, 8),
    ("Peer/s", Right, 8),
    ("Misses/s", Right, 8),
    ("Hit rate", Right, 8),
    ("", Left, 0),
];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    name: Name,
    /// The time that each report covers, from 0.1s to 1h
    #[arg(long, value_name = "SECS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Print this many reports as plain text
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Print one report as plain text, which is the default without a terminal
    #[arg(long, conflicts_with = "count")]
    once: bool,
}

fn interval(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(100)..=Duration::from_secs(3600);
    let interval = Some(units::duration(text)?).filter(|interval| range.contains(interval));
    interval.ok_or_else(|| "give 0.1s to 1h".to_owned())
}

pub fn run(arguments: &Arguments) -> Result<u8> {
    let mut watch = Watch::start(&arguments.name)?;
    let has_terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
    if has_terminal && !arguments.once && arguments.count.is_none() {
        let screen = Screen::enter()?;
        loop {
            screen.draw(&watch.report()?)?;
            if screen.quits_within(arguments.interval)? {
                return Ok(0);
            }
        }
    }
    for index in 0..arguments.count.map_or(1, NonZeroU64::get) {
        std::thread::sleep(arguments.interval);
        let gap = if index == 0 { "" } else { "\n" };
        match writeln!(Blocking::stdout(), "{gap}{}", watch.report()?.join("\n")) {
            // The reader has all it wants, as `head` does.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written?,
        }
    }
    Ok(0)
}

/// A pod, and its counters when they were last read.
struct Watch<'a> {
    name: &'a Name,
    stats: Stats,
    at: Instant,
}

impl<'a> Watch<'a> {
    fn start(name: &'a Name) -> Result<Self> {
        let (stats, at) = (name.connect()?.status()?, Instant::now());
        Ok(Self { name, stats, at })
    }

    /// The lines that describe the time since the last report.
    fn report(&mut self) -> Result<Vec<String>> {
        let before = std::mem::replace(self, Self::start(self.name)?);
        let seconds = (self.at - before.at).as_secs_f64();
        Ok(report(&self.name.name, &before.stats, &self.stats, seconds))
    }
}

/// The counters of a node, or of all nodes, in pages.
#[derive(Clone, Copy, Default)]
struct Pages {
    owned: u64,
    mapped: u64,
    /// Found on the node, in a peer and in the store.
    reads: [u64; 3],
}

impl Pages {
    /// Those of the whole pod, and then of each node.
    fn of(stats: &Stats) -> Vec<Self> {
        let nodes = stats.nodes.iter().map(|node| Self {
            owned: node.owned_pages,
            mapped: node.remote_pages,
            reads: [node.hits, node.peer_hits, node.misses],
        });
        let all = nodes.clone().fold(Self::default(), |sum, node| Self {
            owned: sum.owned + node.owned,
            mapped: sum.mapped + node.mapped,
            reads: std::array::from_fn(|kind| sum.reads[kind].saturating_add(node.reads[kind])),
        });
        [all].into_iter().chain(nodes).collect()
    }

    /// How many of the reads since boot were spared the store.
    fn hit_rate(self) -> String {
        match self.reads.map(|pages| pages as f64) {
            [0.0, 0.0, 0.0] => "-".to_owned(),
            [own, peer, store] => format!("{:.0}%", 100.0 * (own + peer) / (own + peer + store)),
        }
    }

    fn bar(self, full: u64) -> String {
        let width = |pages: u64| (pages * BAR_WIDTH).div_ceil(full.max(1)) as usize;
        let (owned, both) = (width(self.owned), width(self.owned + self.mapped));
        "#".repeat(owned) + &"-".repeat(both - owned)
    }
}

fn report(name: &str, before: &Stats, now: &Stats, seconds: f64) -> Vec<String> {
    // A node's counters may start again when it does.
    let speed = |before: u64, now: u64| now.saturating_sub(before) as f64 / seconds;
    let rate = |counter: fn(&Stats) -> u64| speed(counter(before), counter(now));
    let mut lines = vec![
        format!("Pod {name} (accelerator: {})", now.accel),
        format!(
            "Store: {:.1} MiB/s read, {:.1} MiB/s written",
            rate(|stats| stats.store.read_bytes) / MIB,
            rate(|stats| stats.store.written_bytes) / MIB,
        ),
        format!(
            "Directory: {:.0} requests/s, {:.0} invalidations/s ({} since boot)",
            rate(|stats| stats.directory.requests),
            rate(|stats| stats.directory.invalidations),
            now.directory.invalidations,
        ),
    ];

    let (pages_before, pages) = (Pages::of(before), Pages::of(now));
    let held = pages[1..].iter().map(|node| node.owned + node.mapped);
    let fullest = held.max().unwrap_or(0);
    let rows = pages_before.into_iter().zip(pages).enumerate();
    let rows = rows.map(|(row, (before, pages))| {
        let [node, state, bar] = match row.checked_sub(1).map(|node| &now.nodes[node]) {
            Some(it) => [
                it.node.to_string(),
                it.state.to_string(),
                pages.bar(fullest),
            ],
            None => ["all", "-", ""].map(String::from),
        };
        let mebibytes = |pages: u64| format!("{:.1}", pages as f64 / PAGES_PER_MIB);
        let [owns, maps] = [pages.owned, pages.mapped].map(mebibytes);
        let reads = |kind: usize| format!("{:.0}", speed(before.reads[kind], pages.reads[kind]));
        let [hits, peer, misses] = [0, 1, 2].map(reads);
        let hit_rate = pages.hit_rate();
        [node, state, owns, maps, hits, peer, misses, hit_rate, bar]
    });
    lines.extend(table::lines(COLUMNS, rows));
    lines
}

/// The terminal's alternate screen, with no cursor and no wrapping of lines. Dropping it brings
/// back the usual one.
struct Screen {
    stop: Stop,
    _keys: Option<RawMode>,
}

impl Screen {
    /// With Ctrl-C and Ctrl-D.
    const QUIT_KEYS: &[u8] = b"qQ\x03\x04";

    fn enter() -> io::Result<Self> {
        let screen = Self {
            stop: Stop::on_signals(),
            _keys: RawMode::enter()?,
        };
        Self::send(|out| queue!(out, EnterAlternateScreen, cursor::Hide, DisableLineWrap))?;
        Ok(screen)
    }

    fn draw(&self, lines: &[String]) -> io::Result<()> {
        let rows = match tcgetwinsize(stdout())?.ws_row {
            0 => lines.len(),
            rows => usize::from(rows - 1),
        };
        Self::send(|out| {
            queue!(out, cursor::MoveTo(0, 0))?;
            for line in lines.iter().take(rows) {
                queue!(
                    out,
                    Clear(ClearType::CurrentLine),
                    Print(line),
                    Print("\r\n")
                )?;
            }
            queue!(out, Clear(ClearType::FromCursorDown))?;
            write!(out, "# owned   - mapped from peers   q quits")?;
            if lines.len() > rows {
                write!(out, "   ({} more rows)", lines.len() - rows)?;
            }
            Ok(())
        })
    }

    /// Any other key ends the wait too, and so asks for a report.
    fn quits_within(&self, time: Duration) -> Result<bool> {
        let mut keys = [0; 64];
        let mut input = [PollFd::from_borrowed_fd(stdin(), PollFlags::IN)];
        let quits = match poll(&mut input, Some(&Timespec::try_from(time)?)) {
            Ok(0) | Err(Errno::INTR) => false,
            ready => {
                let len = ready.and_then(|_| rustix::io::read(stdin(), &mut keys))?;
                len == 0 || keys[..len].iter().any(|key| Self::QUIT_KEYS.contains(key))
            }
        };
        self.stop.check()?;
        Ok(quits)
    }

    /// Sends all that `compose` writes at once, so that the terminal does not flicker.
    fn send(compose: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        let (mut bytes, mut terminal) = (Vec::new(), Blocking::stdout());
        compose(&mut bytes)?;
        terminal.write_all(&bytes)?;
        terminal.flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // The terminal may have been closed.
        let _ = Self::send(|out| queue!(out, EnableLineWrap, cursor::Show, LeaveAlternateScreen));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A pod that has done `work` times a fixed amount. Its last node has lost its counters.
    fn stats(work: u64) -> Stats {
        let node = |node, state, [owned, remote, hits, peer_hits, misses]: [u64; 5]| {
            json!({
                "node": node, "state": state, "owned_pages": owned, "remote_pages": remote,
                "hits": hits, "peer_hits": peer_hits, "misses": misses, "device_exits": 0,
            })
        };
        let stats = json!({
            "accel": "kvm",
            "boot_ms": 1,
            "store": { "read_bytes": work << 20, "written_bytes": 0 },
            "directory": { "requests": 10 * work, "invalidations": 4 * work, "migrations": 0 },
            "nodes": [
                node(0, "running", [1024, 0, 300 * work, 0, 100 * work]),
                node(1, "paused", [256, 512, 0, 50 * work, 0]),
                node(2, "killed", [0, 0, if work == 1 { 20 } else { 0 }, 0, 0]),
            ],
        });
        serde_json::from_value(stats).unwrap()
    }

    #[test]
    fn a_report_has_amounts_and_rates() {
        let expected = [
            "Pod mine (accelerator: kvm)",
            "Store: 2.0 MiB/s read, 0.0 MiB/s written",
            "Directory: 20 requests/s, 8 invalidations/s (20 since boot)",
            "Node State    Owns MiB Maps MiB   Hits/s   Peer/s Misses/s Hit rate",
            "all  -             5.0      2.0      590      100      200      78%",
            "0    running       4.0      0.0      600        0      200      75% ############",
            "1    paused        1.0      2.0        0      100        0     100% ###------",
            "2    killed        0.0      0.0        0        0        0        -",
        ];
        assert_eq!(report("mine", &stats(1), &stats(5), 2.0), expected);
    }

    #[test]
    fn an_interval_has_limits() {
        let accepted = ["0.1", "1h", "1ms", "2h"].map(|text| interval(text).is_ok());
        assert_eq!(accepted, [true, true, false, false]);
    }
}

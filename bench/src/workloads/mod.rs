//! What runs in the nodes. Each workload times itself, and prints numbers.

mod apps;
mod caches;
mod coherence;
mod contention;
mod files;
mod memory;
mod micro;
mod policies;

use std::fs::File;
use std::io::{self, Write};
use std::str::FromStr;
use std::time::{Duration, Instant};

use rustix::mm::{MapFlags, ProtFlags, mmap};

pub(crate) const PAGE: usize = 4096;

/// Where a node has the DPC module's parameters.
pub(crate) const PARAMETERS: &str = "/sys/module/dpc/parameters";

/// What `cat` and the paper's bandwidth test read at a time.
const BLOCK: usize = 128 << 10;

/// Runs the workload that `arguments` name.
pub fn run(arguments: &[String]) -> io::Result<()> {
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    let time = |seconds| number(seconds).map(Duration::from_secs);
    let nothing = |()| Vec::new();
    let numbers = match arguments[..] {
        ["touch-memory", bytes] => caches::touch_memory(number(bytes)?).map(nothing)?,
        ["forget", path] => caches::forget(path.as_ref()).map(nothing)?,
        ["read-share", path, share, of] => {
            caches::read_share(path.as_ref(), number(share)?, number(of)?).map(nothing)?
        }
        ["cached-bytes"] => vec![caches::cached_bytes()?],
        ["evict", file] => Vec::from_iter(caches::evict(file.as_ref())?),
        ["scan", file] => vec![micro::scan(file)?],
        ["random-reads", first, second] => micro::random_reads([first, second])?.into(),
        ["scattered-reads", file, count] => vec![micro::scattered_reads(file, number(count)?)?],
        ["first-reads", folder] => contention::first_reads(folder, None)?,
        ["first-reads", folder, cold] => contention::first_reads(folder, Some(cold))?,
        ["time", command, output] => vec![files::time(command, output)?],
        ["many-files", what, root, count] => {
            vec![files::many(what, root.as_ref(), number(count)?)?]
        }
        ["write-hits", how, file] => micro::write_hits(how, file)?.into(),
        ["names", how, file] => micro::names(how, file)?.into(),
        ["overwrite", file] => vec![micro::overwrite(file)?],
        ["write-new", file, bytes] => vec![micro::write_new(file, number(bytes)?)?],
        ["checkpoint", file, bytes] => vec![policies::checkpoint(file, number(bytes)?)?],
        ["stream-cost", kind, file] => policies::stream_cost(kind, file)?.into(),
        ["use", how, file, part, of, seconds] => {
            let mut user = policies::User::new(how, file, number(part)?, number(of)?)?;
            vec![user.rate(time(seconds)?)?]
        }
        ["sampling-cost", how, file] => vec![policies::sampling_cost(how, file)?],
        ["memory", test, place, bytes] => {
            memory::in_turn_with_ram(test, place, number(bytes)?)?.into()
        }
        ["coherence", test, node] => vec![coherence::step(test, number(node)?)?],
        ["file-server", folder, seconds] => {
            vec![apps::file_server(folder.as_ref(), time(seconds)?)?]
        }
        ["inference", file, seconds] => vec![apps::inference(file, time(seconds)?)?],
        ["neighbours", file, seconds] => vec![apps::neighbours(file, time(seconds)?)?],
        _ => return Err(io::Error::other("there is no such workload")),
    };
    let mut stdout = io::stdout();
    numbers.iter().try_for_each(|n| writeln!(stdout, "{n}"))
}

fn number<T: FromStr>(text: &str) -> io::Result<T> {
    text.parse()
        .map_err(|_| io::Error::other(format!("{text:?} is not a number")))
}

/// Repeats `step` for at least `time`, and returns how many it did in a second.
fn rate(time: Duration, mut step: impl FnMut() -> io::Result<()>) -> io::Result<f64> {
    let (started, mut steps) = (Instant::now(), 0.0);
    while started.elapsed() < time {
        step()?;
        steps += 1.0;
    }
    Ok(steps / started.elapsed().as_secs_f64())
}

/// Maps all of a file for reading, for as long as the program runs.
fn map_words(file: &File) -> io::Result<&'static [u64]> {
    let len = file.metadata()?.len() as usize;
    // SAFETY: the kernel chooses the address, the mapping is never removed, and nothing changes the
    // file while the benchmark runs.
    unsafe {
        let start = mmap(
            std::ptr::null_mut(),
            len,
            ProtFlags::READ,
            MapFlags::SHARED,
            file,
            0,
        )?;
        Ok(std::slice::from_raw_parts(start.cast(), len / 8))
    }
}

/// Every page of the benchmark's files starts with its own number.
fn check(page: &[u8], index: u64) -> io::Result<()> {
    match page.starts_with(&index.to_le_bytes()) {
        true => Ok(()),
        false => Err(io::Error::other(format!("page {index} is wrong"))),
    }
}

/// A linear congruential generator, which costs next to nothing.
pub(crate) struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    pub fn word(&mut self) -> u64 {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        self.0 ^ self.0 >> 32
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        (self.word() >> 24) % limit
    }
}

//! What runs in the nodes. Each workload times itself, and prints numbers.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

const PAGE: usize = 4096;
/// What `cat` and the paper's bandwidth test read at a time.
const BLOCK: usize = 128 << 10;

/// Runs the workload that `arguments` name.
pub fn run(arguments: &[String]) -> io::Result<()> {
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    let numbers = match arguments[..] {
        ["touch-memory", bytes] => touch_memory(bytes.parse().map_err(io::Error::other)?)?,
        ["scan", file] => vec![scan(file)?],
        ["random-reads", first, second] => random_reads([first, second])?,
        ["cached-bytes"] => vec![cached_bytes()?],
        _ => return Err(io::Error::other("there is no such workload")),
    };
    let mut stdout = io::stdout();
    numbers.iter().try_for_each(|n| writeln!(stdout, "{n}"))
}

/// Makes a file in which every page starts with its own number.
pub(crate) fn make_file(path: &Path, bytes: u64) -> io::Result<()> {
    let mut file = io::BufWriter::with_capacity(BLOCK, File::create(path)?);
    let mut page = [0xa5; PAGE];
    for index in 0..bytes / PAGE as u64 {
        page[..8].copy_from_slice(&index.to_le_bytes());
        file.write_all(&page)?;
    }
    file.flush()
}

fn check(page: &[u8], index: u64) -> io::Result<()> {
    match page.starts_with(&index.to_le_bytes()) {
        true => Ok(()),
        false => Err(io::Error::other(format!("page {index} is wrong"))),
    }
}

/// The first use of a node's RAM is a fault on the host, which is no part of any cache's cost.
fn touch_memory(bytes: usize) -> io::Result<Vec<f64>> {
    let mut memory = vec![0u8; bytes];
    memory.iter_mut().step_by(PAGE).for_each(|byte| *byte = 1);
    std::hint::black_box(memory);
    Ok(Vec::new())
}

/// Seconds to open a file and read it from start to end.
fn scan(path: &str) -> io::Result<f64> {
    let mut block = vec![1; BLOCK];
    let started = Instant::now();
    let mut file = File::open(path)?;
    for first in (0..file.metadata()?.len() / PAGE as u64).step_by(BLOCK / PAGE) {
        file.read_exact(&mut block)?;
        let mut pages = block.chunks(PAGE).zip(first..);
        pages.try_for_each(|(page, index)| check(page, index))?;
    }
    Ok(started.elapsed().as_secs_f64())
}

/// Seconds for one random 4 KiB read of each of two files. They take short turns, so that both
/// meet the same noise.
fn random_reads(paths: [&str; 2]) -> io::Result<Vec<f64>> {
    const TURNS: usize = 100;
    const READS: usize = 500;
    let files = [File::open(paths[0])?, File::open(paths[1])?];
    let pages = files[0].metadata()?.len() / PAGE as u64;
    let (mut page, mut random) = (vec![1; PAGE], 1u64);
    let mut seconds = vec![0.0; 2];
    for which in [0, 1, 1, 0].repeat(TURNS / 2) {
        let started = Instant::now();
        for _ in 0..READS {
            random = random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            let index = (random >> 33) % pages;
            files[which].read_exact_at(&mut page, index * PAGE as u64)?;
            check(&page, index)?;
        }
        seconds[which] += started.elapsed().as_secs_f64() / (TURNS * READS) as f64;
    }
    Ok(seconds)
}

/// File data in this node's own RAM. Peers' pages are on neither of these lists.
fn cached_bytes() -> io::Result<f64> {
    let counters = fs::read_to_string("/proc/vmstat")?;
    let pages = counters
        .lines()
        .filter_map(|line| match line.split_once(' ')? {
            ("nr_active_file" | "nr_inactive_file", pages) => pages.parse::<f64>().ok(),
            _ => None,
        });
    Ok(pages.sum::<f64>() * PAGE as f64)
}

//! What streams and migration gain, and what they cost.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::micro::{aligned, in_turns};
use super::{PAGE, PARAMETERS, Random, check, map_words, rate};

/// Seconds to write and close a file whose pages are numbered, a MiB at a time.
pub fn checkpoint(path: &str, bytes: usize) -> io::Result<f64> {
    let mut buffer = vec![1; (1 << 20) + PAGE];
    let (block, mut numbers) = (aligned(&mut buffer), 0u64..);
    let started = Instant::now();
    let mut file = File::create_new(path)?;
    for _ in 0..bytes / block.len() {
        for (page, number) in block.chunks_mut(PAGE).zip(&mut numbers) {
            page[..8].copy_from_slice(&number.to_le_bytes());
        }
        file.write_all(block)?;
    }
    drop(file);
    Ok(started.elapsed().as_secs_f64())
}

fn parameter(name: &str) -> io::Result<File> {
    File::options()
        .write(true)
        .open(format!("{PARAMETERS}/{name}"))
}

/// Seconds for a random `read`, `write` or `miss` of one page, with streams on and with them off.
pub fn stream_cost(kind: &str, path: &str) -> io::Result<[f64; 2]> {
    let (switch, file) = (
        parameter("streams")?,
        File::options().read(true).write(true).open(path)?,
    );
    let pages = file.metadata()?.len() / PAGE as u64;
    if kind != "miss" {
        super::micro::scan(path)?;
    }
    let (mut buffer, mut random, mut now) = (vec![1; 2 * PAGE], Random::new(1), None);
    let (page, mut unread) = (aligned(&mut buffer), (1..).map(|step| step * 389 % pages));
    let times = in_turns(|which| {
        if now.replace(which) != Some(which) {
            switch.write_all_at([b"7", b"0"][which], 0)?;
        }
        let index = unread
            .next()
            .filter(|_| kind == "miss")
            .unwrap_or_else(|| random.below(pages));
        if kind == "write" {
            page[..8].copy_from_slice(&index.to_le_bytes());
            return file.write_all_at(page, index * PAGE as u64);
        }
        file.read_exact_at(page, index * PAGE as u64)?;
        check(page, index)
    });
    switch.write_all_at(b"7", 0).and(times)
}

/// Goes round one part of a file, page by page.
pub struct User {
    file: File,
    mapping: Option<&'static [u64]>,
    pages: std::iter::Cycle<std::ops::Range<u64>>,
}

impl User {
    /// `how` is `read` or `mmap`.
    pub fn new(how: &str, path: &str, part: u64, parts: u64) -> io::Result<Self> {
        let file = File::open(path)?;
        let count = fs::metadata(path)?.len() / PAGE as u64 / parts;
        Ok(Self {
            mapping: (how == "mmap").then(|| map_words(&file)).transpose()?,
            pages: (part * count..(part + 1) * count).cycle(),
            file,
        })
    }

    /// Pages in a second.
    pub fn rate(&mut self, time: Duration) -> io::Result<f64> {
        const BATCH: usize = 32;
        let mut page = [0; PAGE];
        let mut touch = |index: u64| match self.mapping {
            Some(words) => {
                let words = &words[index as usize * PAGE / 8..][..PAGE / 8];
                std::hint::black_box(words.iter().fold(0, |sum, word| sum ^ word));
                check(&words[0].to_le_bytes(), index)
            }
            None => self
                .file
                .read_exact_at(&mut page, index * PAGE as u64)
                .and_then(|()| check(&page, index)),
        };
        let batches = rate(time, || {
            self.pages.by_ref().take(BATCH).try_for_each(&mut touch)
        });
        Ok(BATCH as f64 * batches?)
    }
}

/// The time for some work while the node samples, over that while it does not. A turn is one period.
pub fn sampling_cost(how: &str, path: &str) -> io::Result<f64> {
    const TURN: Duration = Duration::from_millis(250);
    let (pause, mut user) = (parameter("pause_sampling")?, User::new(how, path, 0, 1)?);
    user.rate(4 * TURN)?;
    let mut ratios = Vec::new();
    for _ in 0..15 {
        let mut rates = [0.0; 2];
        for which in [0, 1, 1, 0] {
            pause.write_all_at([b"0", b"1"][which], 0)?;
            rates[which] += user.rate(TURN)?;
        }
        ratios.push(rates[1] / rates[0]);
    }
    ratios.sort_by(f64::total_cmp);
    Ok(ratios[ratios.len() / 2])
}

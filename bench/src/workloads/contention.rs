//! Single misses, timed one by one. Each returns the median's seconds.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use super::{PAGE, check};

const LIMIT: Duration = Duration::from_secs(3);

/// Spreads the reads over the time that is measured.
const PAUSE: Duration = Duration::from_millis(15);

fn median_read<'a>(pages: impl Iterator<Item = (&'a File, u64)>) -> io::Result<f64> {
    let (began, mut page, mut times) = (Instant::now(), [0; PAGE], Vec::new());
    for (file, index) in pages.take_while(|_| began.elapsed() < LIMIT) {
        thread::sleep(PAUSE);
        let started = Instant::now();
        file.read_exact_at(&mut page, index * PAGE as u64)?;
        times.push(started.elapsed());
        check(&page, index)?;
    }
    times.sort();
    let median = times.get(times.len() / 2).map(Duration::as_secs_f64);
    median.ok_or_else(|| io::Error::other("there is nothing to read"))
}

/// The first read of each file in a folder. With a `cold` file, it begins at a barrier. A second
/// thread then reads scattered pages of that file meanwhile, and its time comes second.
pub fn first_reads(folder: &str, cold: Option<&str>) -> io::Result<Vec<f64>> {
    let files = fs::read_dir(folder)?.map(|entry| File::open(entry?.path()));
    let files = files.collect::<io::Result<Vec<_>>>()?;
    if cold.is_some() && !Command::new("cxlpod").arg("barrier").status()?.success() {
        return Err(io::Error::other("the barrier has failed"));
    }
    let read_cold = |path| {
        let file = File::open(path)?;
        let pages = file.metadata()?.len() / PAGE as u64;
        median_read((1..pages).map(|step| (&file, step * 389 % pages)))
    };
    thread::scope(|scope| {
        let cold = cold.map(|path| scope.spawn(move || read_cold(path)));
        let cached = median_read(files.iter().map(|file| (file, 0)));
        let cold = cold.map(|thread| thread.join().expect("a reader does not panic"));
        [cached].into_iter().chain(cold).collect()
    })
}

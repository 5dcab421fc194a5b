//! Single misses, timed one by one.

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

/// The seconds that each read takes, sorted. There is at least one.
fn time_reads<'a>(pages: impl Iterator<Item = (&'a File, u64)>) -> io::Result<Vec<f64>> {
    let (began, mut page, mut times) = (Instant::now(), [0; PAGE], Vec::new());
    for (file, index) in pages.take_while(|_| began.elapsed() < LIMIT) {
        thread::sleep(PAUSE);
        let started = Instant::now();
        file.read_exact_at(&mut page, index * PAGE as u64)?;
        times.push(started.elapsed().as_secs_f64());
        check(&page, index)?;
    }
    times.sort_by(f64::total_cmp);
    let times = (!times.is_empty()).then_some(times);
    times.ok_or_else(|| io::Error::other("there is nothing to read"))
}

/// The median first read of the files in a folder. With a `cold` file, it begins at a barrier. A
/// second thread then reads scattered pages of that file meanwhile, and their mean comes second: a
/// median would show only the many quick reads in the store's short pauses.
pub fn first_reads(folder: &str, cold: Option<&str>) -> io::Result<Vec<f64>> {
    let files = fs::read_dir(folder)?.map(|entry| File::open(entry?.path()));
    let files = files.collect::<io::Result<Vec<_>>>()?;
    if cold.is_some() && !Command::new("cxlpod").arg("barrier").status()?.success() {
        return Err(io::Error::other("the barrier has failed"));
    }
    let read_cold = |path| {
        let file = File::open(path)?;
        let pages = file.metadata()?.len() / PAGE as u64;
        let times = time_reads((1..pages).map(|step| (&file, step * 389 % pages)))?;
        Ok(times.iter().sum::<f64>() / times.len() as f64)
    };
    thread::scope(|scope| {
        let cold = cold.map(|path| scope.spawn(move || read_cold(path)));
        let cached = time_reads(files.iter().map(|file| (file, 0)));
        let cached = cached.map(|times| times[times.len() / 2]);
        let cold = cold.map(|thread| thread.join().expect("a reader does not panic"));
        [cached].into_iter().chain(cold).collect()
    })
}

//! Putting a node's caches in a known state, and seeing what they hold.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};

use super::{BLOCK, PAGE};

/// Uses `bytes` of memory once, or most of what is free.
pub fn touch_memory(bytes: usize) -> io::Result<()> {
    let mut memory = vec![0u8; bytes.min(free_pages()? as usize * PAGE / 8 * 7)];
    memory.iter_mut().step_by(PAGE).for_each(|byte| *byte = 1);
    std::hint::black_box(memory);
    Ok(())
}

/// The file at `path`, or all under it, in order.
fn files(path: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut files, mut pending) = (Vec::new(), vec![(path.to_owned(), path.is_dir())]);
    while let Some((path, is_folder)) = pending.pop() {
        if !is_folder {
            files.push(path);
            continue;
        }
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            pending.push((entry.path(), entry.file_type()?.is_dir()));
        }
    }
    files.sort();
    Ok(files)
}

fn drop_pages(file: &File) -> io::Result<()> {
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// Drops the clean pages. A node has no others once it has closed the file.
pub fn forget(path: &Path) -> io::Result<()> {
    files(path)?
        .iter()
        .try_for_each(|file| drop_pages(&File::open(file)?))
}

/// Reads the `share`th of `shares` equal parts of the data, and opens all of its files.
pub fn read_share(path: &Path, share: u64, shares: u64) -> io::Result<()> {
    let files = files(path)?;
    let sizes = files
        .iter()
        .map(|file| Ok(File::open(file)?.metadata()?.len()));
    let sizes = sizes.collect::<io::Result<Vec<u64>>>()?;
    let total: u64 = sizes.iter().sum();
    let [from, to] =
        [share, share + 1].map(|part| (total * part / shares).next_multiple_of(BLOCK as u64));
    let (mut block, mut start) = (vec![0; BLOCK], 0);
    for (path, size) in files.iter().zip(sizes) {
        let part = from.saturating_sub(start)..to.saturating_sub(start).min(size);
        start += size;
        if !part.is_empty() {
            let file = File::open(path)?;
            part.step_by(BLOCK)
                .try_for_each(|at| file.read_at(&mut block, at).map(drop))?;
        }
    }
    Ok(())
}

/// Seconds for each page from dropping a cached file until its memory is free, if it had any.
pub fn evict(path: &Path) -> io::Result<Option<f64>> {
    let file = File::open(path)?;
    let pages = file.metadata()?.len() as f64 / PAGE as f64;
    let in_cache = || sum("/proc/vmstat", &["nr_file_pages "]);
    let (cached, free) = (in_cache()?, free_pages()?);
    let started = Instant::now();
    drop_pages(&file)?;
    let dropped = cached - in_cache()?;
    if dropped < pages / 2.0 {
        return Ok(None);
    }
    while free_pages()? < free + 0.97 * dropped {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(Some(started.elapsed().as_secs_f64() / dropped))
}

/// File data in this node's own RAM. Peers' pages are on neither of these lists.
pub fn cached_bytes() -> io::Result<f64> {
    Ok(sum("/proc/vmstat", &["nr_active_file ", "nr_inactive_file "])? * PAGE as f64)
}

/// With those that the CPUs keep at hand.
fn free_pages() -> io::Result<f64> {
    sum("/proc/zoneinfo", &["pages free ", "count: "])
}

fn sum(path: &str, labels: &[&str]) -> io::Result<f64> {
    let text = fs::read_to_string(path)?;
    let lines = text.lines().map(str::trim_start);
    let values = lines.filter_map(|line| labels.iter().find_map(|label| line.strip_prefix(label)));
    values.map(|value| super::number::<f64>(value.trim())).sum()
}

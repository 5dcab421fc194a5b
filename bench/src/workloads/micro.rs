//! Single operations. Each returns seconds.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap};

use super::{BLOCK, PAGE, Random, check, rate};

/// Opens a file and reads it from start to end.
pub fn scan(path: &str) -> io::Result<f64> {
    let mut buffer = vec![1; BLOCK + PAGE];
    let block = aligned(&mut buffer);
    let started = Instant::now();
    let mut file = File::open(path)?;
    for first in (0..file.metadata()?.len() / PAGE as u64).step_by(BLOCK / PAGE) {
        file.read_exact(block)?;
        let mut pages = block.chunks(PAGE).zip(first..);
        pages.try_for_each(|(page, index)| check(page, index))?;
    }
    Ok(started.elapsed().as_secs_f64())
}

/// All but one page of `buffer`, from a page's start on, as `cat` and fio have theirs.
pub fn aligned(buffer: &mut [u8]) -> &mut [u8] {
    let (start, len) = (buffer.as_ptr().align_offset(PAGE), buffer.len() - PAGE);
    &mut buffer[start..start + len]
}

/// Two operations take short turns, so that both meet the same noise. The median turn counts.
pub fn in_turns(mut operation: impl FnMut(usize) -> io::Result<()>) -> io::Result<[f64; 2]> {
    const TURNS: usize = 100;
    let mut rates = [Vec::new(), Vec::new()];
    for which in [0, 1, 1, 0].repeat(TURNS / 2) {
        let batch = || (0..16).try_for_each(|_| operation(which));
        rates[which].push(16.0 * rate(Duration::from_millis(2), batch)?);
    }
    Ok(rates.map(|mut rates| 1.0 / *rates.select_nth_unstable_by(TURNS / 2, f64::total_cmp).1))
}

/// Opens a file. Each call of the result reads a page of it at random.
fn random_reader(path: &str) -> io::Result<impl FnMut() -> io::Result<()> + use<>> {
    let file = File::open(path)?;
    let pages = file.metadata()?.len() / PAGE as u64;
    let (mut buffer, mut random) = (vec![1; 2 * PAGE], Random::new(1));
    Ok(move || {
        let (page, index) = (aligned(&mut buffer), random.below(pages));
        file.read_exact_at(page, index * PAGE as u64)?;
        check(page, index)
    })
}

/// One random 4 KiB read of each of two files.
pub fn random_reads(paths: [&str; 2]) -> io::Result<[f64; 2]> {
    let mut readers = [random_reader(paths[0])?, random_reader(paths[1])?];
    // Linux promotes a local page when it is read again, and no peer's page. That is no hit's cost.
    for path in paths.repeat(2) {
        scan(path)?;
    }
    in_turns(|which| readers[which]())
}

/// One of `count` random 4 KiB reads of a file that has just been opened.
pub fn scattered_reads(path: &str, count: u32) -> io::Result<f64> {
    let mut read = random_reader(path)?;
    let started = Instant::now();
    (0..count).try_for_each(|_| read())?;
    Ok(started.elapsed().as_secs_f64() / f64::from(count))
}

/// One random 4 KiB write to a cached page of a file, and to one of its copy in tmpfs. With `mmap`
/// for `how`, each is a store that faults.
pub fn write_hits(how: &str, path: &str) -> io::Result<[f64; 2]> {
    let mut file = File::options().read(true).write(true).open(path)?;
    let mut copy = tempfile::tempfile_in("/tmp")?;
    let bytes = io::copy(&mut file, &mut copy)?;
    let mut random = Random::new(1);
    let mut offset = || random.below(bytes / PAGE as u64) as usize * PAGE;
    let files = [file, copy];
    if how != "mmap" {
        let mut buffer = vec![1; 2 * PAGE];
        let page = aligned(&mut buffer);
        return in_turns(|which| files[which].write_all_at(page, offset() as u64));
    }
    let (len, access) = (bytes as usize, ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the kernel chooses the address.
    let map = |file| unsafe { mmap(std::ptr::null_mut(), len, access, MapFlags::SHARED, file, 0) };
    let starts = [map(&files[0])?, map(&files[1])?];
    in_turns(|which| {
        let page = starts[which].wrapping_byte_add(offset());
        // SAFETY: the page lies in a mapping that is never removed, and that no reference is into.
        unsafe {
            page.cast::<u8>().write_bytes(1, PAGE);
            Ok(madvise(page, PAGE, Advice::LinuxDontNeed)?)
        }
    })
}

/// One `stat`, or else one `open` with its `close`, of a file and of one as deep in tmpfs.
pub fn names(how: &str, path: &str) -> io::Result<[f64; 2]> {
    let folder = tempfile::tempdir_in("/tmp")?;
    let paths = [path.into(), folder.path().join("own")];
    File::create(&paths[1])?;
    in_turns(|which| match how {
        "stat" => fs::metadata(&paths[which]).map(drop),
        _ => File::open(&paths[which]).map(drop),
    })
}

/// One write of a whole page, of each in a scattered order.
pub fn overwrite(path: &str) -> io::Result<f64> {
    let file = File::options().write(true).open(path)?;
    let pages = file.metadata()?.len() / PAGE as u64;
    let started = Instant::now();
    for index in (0..pages).map(|step| step * 389 % pages) {
        file.write_all_at(&[1; PAGE], index * PAGE as u64)?;
    }
    Ok(started.elapsed().as_secs_f64() / pages as f64)
}

/// Makes, writes and closes a file, which is removed afterwards.
pub fn write_new(path: &str, bytes: usize) -> io::Result<f64> {
    let mut buffer = vec![1; BLOCK + PAGE];
    let block = aligned(&mut buffer);
    let started = Instant::now();
    let mut file = File::create_new(path)?;
    (0..bytes / BLOCK).try_for_each(|_| file.write_all(block))?;
    drop(file);
    let seconds = started.elapsed().as_secs_f64();
    fs::remove_file(path).map(|()| seconds)
}

//! Random streams that overlap, merge and split, while peers look at the middle of them.
//!
//! In each step one node writes some runs, all with that step's bytes. Its file stays open until the
//! others have compared theirs with the model, so nothing but the writes has told them.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::Path;

use super::model::{Changing, Model};
use super::schedule::{Action, Data};
use crate::check::{same, same_bytes};
use crate::noise::Noise;
use crate::pod::Pod;
use crate::sys::{self, Mapping};
use crate::{PAGE, files};

const CAPACITY: usize = 768 * PAGE;

/// Bytes that are written in order, so many at a time.
struct Run {
    bytes: Range<usize>,
    block: usize,
    appends: bool,
    /// Chooses what the writer does afterwards.
    lot: usize,
}

impl Run {
    /// One that begins at the file's end, at the end of the `last`, or anywhere.
    fn new(noise: &mut Noise, size: usize, last: usize) -> Self {
        let start = match noise.below(5) {
            0 | 1 => size,
            2 => last.min(size),
            3 => noise.below(size + 1) / PAGE * PAGE,
            _ => noise.below(size + 1),
        };
        let block = [PAGE, 32 * PAGE, 1 + noise.below(3 * PAGE), 300 * PAGE][noise.below(4)];
        let len = (block * (1 + noise.below(60))).min(350 * PAGE);
        Self {
            bytes: start..CAPACITY.min(start + len),
            block,
            appends: start == size && noise.below(2) == 0,
            lot: noise.below(8),
        }
    }

    fn write(&self, [file, mut appender]: [&File; 2], bytes: &[u8]) {
        for start in self.bytes.clone().step_by(self.block) {
            let block = &bytes[start..self.bytes.end.min(start + self.block)];
            match self.appends {
                true => appender.write_all(block).expect("append"),
                false => files::write(file, start, block),
            }
        }
        match self.lot {
            0 => file.sync_data().expect("fdatasync"),
            1 => sys::evict(file, 0, self.bytes.end / 2),
            _ => {}
        }
    }
}

pub fn run(pod: Pod, dir: &Path, seed: u64, steps: usize) {
    let (path, mut noise) = (dir.join("streams"), Noise::new(seed));
    let pool = Noise::new(!seed).bytes(2 * CAPACITY);
    let mut after = Model::empty(CAPACITY);
    pod.on(0, || files::put(&path, ""));
    for step in 0..steps {
        let (writer, what) = (noise.below(pod.nodes), format!("seed {seed}, step {step}"));
        let (len, forgets) = (noise.below(after.len + 1), noise.below(2) == 0);
        after.apply(Action::Truncate(len));
        pod.on(pod.after(writer), || {
            files::truncate(&files::open(&path), len)
        });
        pod.all(|| forgets.then(|| sys::evict(&files::open(&path), 0, 0)));

        let (before, bytes) = (after.clone(), &pool[noise.below(CAPACITY)..]);
        let mut runs: Vec<Run> = Vec::new();
        for _ in 0..4 {
            let run = Run::new(
                &mut noise,
                after.len,
                runs.last().map_or(0, |it| it.bytes.end),
            );
            after.apply(Action::Write(
                run.bytes.start,
                Data(&bytes[run.bytes.clone()]),
            ));
            runs.push(run);
        }
        let own_seed = noise.word() ^ pod.node as u64;
        let _open = pod.all(|| {
            if pod.node != writer {
                let model = Changing {
                    before: &before,
                    after: &after,
                };
                look(&path, model, Noise::new(own_seed), &what);
                return None;
            }
            let open = [files::open(&path), files::open_with(&path, libc::O_APPEND)];
            runs.iter()
                .for_each(|run| run.write(open.each_ref(), bytes));
            Some(open)
        });
        pod.all(|| {
            same(size_of(&path), after.len, &what);
            same_bytes(&fs::read(&path).expect("read"), after.bytes(), 0, &what);
        });
    }
}

fn size_of(path: &Path) -> usize {
    fs::metadata(path).expect("stat").len() as usize
}

/// Keeps the file open only for moments, since a writer has no lease meanwhile.
fn look(path: &Path, model: Changing, mut noise: Noise, what: &str) {
    let mut least = 0;
    for _ in 0..noise.below(3) * 20 {
        let size = size_of(path);
        assert!(
            size >= least,
            "{what}: expected {least} bytes or more, saw {size}"
        );
        model.check_size(size, |size| size, what);
        least = size;
        let (offset, len) = (noise.below(size + 1), noise.below(16 * PAGE));
        let len = len.min(size - offset);
        let seen = match noise.below(4) {
            0 => files::read(&files::open(path), offset, len),
            1 => Mapping::shared(&files::open(path), CAPACITY).load(offset, len),
            _ => continue,
        };
        same(seen.len(), len, what);
        model.check_read(offset, len, &seen, what);
        // What lies past the old end was written before the size covered it.
        let old = model.before.len.saturating_sub(offset).min(len);
        assert!(
            !seen[old..].contains(&0),
            "{what}: expected data after {offset}, saw zeros"
        );
    }
}

//! Whether a file costs the server more when there are ten times as many.
//!
//! `cargo bench --package cxlpod-virtio-fs-dpc`. It sends the requests that two nodes would, on one
//! thread and with no guest. The store is in `$TMPDIR`.

// The tests use all of these, and this only part.
#[allow(dead_code)]
#[path = "../tests/dpc/pod.rs"]
mod pod;
#[allow(dead_code, unused_imports)]
#[path = "../tests/dpc/proto.rs"]
mod proto;

use std::time::Instant;

use cxlpod_virtio_fs_dpc::dpc::Policy;
use cxlpod_wire::{Cells, SYNC_VISIBLE};
use fuse_abi::os::{FUSE_ROOT_ID, fuse_opcode::*};

use pod::{A, B, PAGE, Pod};
use proto::*;

const COUNTS: [u32; 2] = [20_000, 200_000];
const REPEATS: usize = 3;
const FILES_IN_A_FOLDER: u32 = 100;
const FILES_IN_A_SECOND: u32 = 1000;

/// The files' pages come first, and then their sizes and cells.
const RAM: u64 = 1 << 30;
const SIZES: u64 = 896 << 20;
const CELLS: u64 = 900 << 20;

struct Run {
    pod: Pod,
    folders: Vec<u64>,
    files: Vec<u64>,
}

fn name(number: u32) -> Vec<u32> {
    words(format!("{number:07}\0").as_bytes())
}

fn frame(node: usize, number: u32) -> u32 {
    (node as u64 * RAM / PAGE as u64) as u32 + number
}

impl Run {
    /// A request that is answered with an inode.
    fn entry(&mut self, node: usize, opcode: u32, folder: u64, args: &[&[u32]]) -> u64 {
        self.pod.call(node, opcode, folder, &args.concat()).unwrap()[0].into()
    }

    fn folder(&self, number: u32) -> u64 {
        self.folders[(number / FILES_IN_A_FOLDER) as usize]
    }

    fn attach(&mut self, node: usize, file: u64, number: u64) {
        let cells = CELLS + number * size_of::<Cells>() as u64;
        let args = [SIZES + 8 * number, (node == A).into(), cells].map(wide);
        self.pod.tell(node, ATTACH, file, args.as_flattened());
    }

    fn create(&mut self, number: u32) {
        let name = name(number);
        if number.is_multiple_of(FILES_IN_A_FOLDER) {
            let folder = self.entry(A, FUSE_MKDIR as u32, FUSE_ROOT_ID, &[&[0o755, 0], &name]);
            self.folders.push(folder);
        }
        let args = [&[libc::S_IFREG | 0o644, 0, 0, 0], &name[..]];
        let file = self.entry(A, FUSE_MKNOD as u32, self.folder(number), &args);
        self.files.push(file);
        self.attach(A, file, number.into());
        let taken = self.pod.call(A, WRITE, file, &[0, 8, 0, frame(A, number)]);
        assert_eq!(taken, Ok(vec![1]));
        self.pod.tell(A, WRITE_BACK, file, &[frame(A, number)]);
        self.pod.tell(A, SYNC, file, &[SYNC_VISIBLE]);
    }

    fn read(&mut self, number: u32) {
        if number.is_multiple_of(FILES_IN_A_FOLDER) {
            self.entry(B, FUSE_LOOKUP as u32, FUSE_ROOT_ID, &[&name(number)]);
        }
        let file = self.entry(B, FUSE_LOOKUP as u32, self.folder(number), &[&name(number)]);
        self.attach(B, file, number.into());
        let granted = self.pod.call(B, READ, file, &[0, 1, frame(B, number)]);
        assert_eq!(granted, Ok(vec![frame(A, number)]));
    }

    fn remove(&mut self, number: u32) {
        let (folder, file) = (self.folder(number), self.files[number as usize]);
        self.pod.tell(A, FUSE_UNLINK as u32, folder, &name(number));
        for (node, opcode) in [(B, RELEASE), (A, EVICT)] {
            self.pod.tell(node, opcode, 0, &[frame(A, number)]);
            self.pod.tell(node, DETACH, file, &[]);
            self.pod.send(node, FUSE_FORGET as u32, file, &wide(1));
            self.pod.notices(node);
        }
    }

    /// Microseconds for each file.
    fn time(&mut self, count: u32, action: fn(&mut Self, u32)) -> f64 {
        let started = Instant::now();
        for number in 0..count {
            action(self, number);
            if number.is_multiple_of(FILES_IN_A_SECOND) {
                self.pod.dpc.tick();
            }
        }
        started.elapsed().as_secs_f64() * 1e6 / f64::from(count)
    }
}

fn heap() -> f64 {
    // SAFETY: this only reads the allocator's counts, under its locks.
    let counts = unsafe { libc::mallinfo2() };
    (counts.uordblks + counts.hblkhd) as f64
}

fn main() {
    println!("For each file   create, µs    read, µs  remove, µs  heap, bytes");
    for count in COUNTS.repeat(REPEATS) {
        let mut run = Run {
            pod: Pod::with_ram(Policy::default(), RAM),
            folders: Vec::with_capacity(count as usize),
            files: Vec::with_capacity(count as usize),
        };
        let before = heap();
        let [create, read] = [Run::create, Run::read].map(|action| run.time(count, action));
        let bytes = (heap() - before) / f64::from(count);
        let remove = run.time(count, Run::remove);
        println!("{count:>7} files {create:>12.1}{read:>12.1}{remove:>12.1}{bytes:>13.0}");
    }
}

//! Other ways to read and write are as coherent as the plain one.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use crate::check::{fails, same, same_bytes};
use crate::mirror::Mirror;
use crate::pod::Pod;
use crate::sys::{self, Mapping, Transfer};
use crate::{PAGE, files};

/// Moves bytes at an offset of a file, and says how many.
type Way<'a> = &'a dyn Fn(&File, usize, Transfer) -> io::Result<usize>;

/// Tries a way on a peer's dirty pages, on uncached ones, and at the end of the file.
fn exercise(pod: Pod, flags: i32, way: Way) {
    const LEN: usize = 3 * PAGE;
    let name = format!("flags-{flags:o}");
    let mut mirror = Mirror::create(pod, &name, 0, 8 * PAGE);
    let file = files::open_with(&name, flags);
    let read = |mirror: &Mirror, offset: usize| {
        let mut buffer = Aligned([0; LEN]);
        let len = way(&file, offset, Transfer::Read(&mut buffer.0)).expect("read");
        let expected = &mirror.expected[offset..mirror.expected.len().min(offset + LEN)];
        same_bytes(&buffer.0[..len], expected, offset, &name);
        pod.barrier();
    };
    let write = |mirror: &mut Mirror, node, offset| {
        mirror.change(node, offset, LEN, |_, bytes| {
            let buffer = Aligned::<LEN>(bytes.try_into().expect("as many bytes as asked for"));
            let len = way(&file, offset, Transfer::Write(&buffer.0)).expect("write");
            same(len, LEN, "bytes written");
        });
    };

    read(&mirror, PAGE);
    write(&mut mirror, 1, 2 * PAGE);
    write(&mut mirror, 1, 7 * PAGE);
    read(&mirror, 8 * PAGE);
    mirror.evict_everywhere();
    read(&mirror, 6 * PAGE);
    mirror.evict_everywhere();
    write(&mut mirror, 0, 3 * PAGE);
}

/// A buffer that suits `O_DIRECT`.
#[repr(align(4096))]
struct Aligned<const LEN: usize>([u8; LEN]);

fn plain(file: &File, offset: usize, transfer: Transfer) -> io::Result<usize> {
    match transfer {
        Transfer::Read(to) => file.read_at(to, offset as u64),
        Transfer::Write(from) => file.write_at(from, offset as u64),
    }
}

pub fn direct(pod: Pod) {
    exercise(pod, libc::O_DIRECT, &plain);
}

pub fn sync(pod: Pod) {
    exercise(pod, libc::O_SYNC, &plain);
    exercise(pod, libc::O_DSYNC, &plain);
}

pub fn io_uring(pod: Pod) {
    exercise(pod, 0, &sys::io_uring);
    exercise(pod, libc::O_DIRECT, &sys::io_uring);
}

pub fn aio(pod: Pod) {
    exercise(pod, 0, &sys::aio);
    exercise(pod, libc::O_DIRECT, &sys::aio);
}

/// To a socket, and from another shared file.
pub fn sendfile(pod: Pod) {
    exercise(pod, 0, &|file, offset, transfer| match transfer {
        Transfer::Read(to) => {
            let (sender, mut receiver) = UnixStream::pair()?;
            let len = sys::sendfile(file, offset, &sender, to.len())?;
            receiver.read_exact(&mut to[..len]).map(|()| len)
        }
        Transfer::Write(from) => {
            let source = files::create("source");
            files::write(&source, 0, from);
            sys::seek(file, offset, libc::SEEK_SET)?;
            sys::sendfile(&source, 0, file, from.len())
        }
    });
}

pub fn splice(pod: Pod) {
    exercise(pod, 0, &|file, offset, transfer| {
        let (mut reader, mut writer) = io::pipe()?;
        match transfer {
            Transfer::Read(to) => {
                let len = sys::splice_from(file, offset, &writer, to.len())?;
                reader.read_exact(&mut to[..len]).map(|()| len)
            }
            Transfer::Write(from) => {
                writer.write_all(from)?;
                sys::splice_to(file, offset, &reader, from.len())
            }
        }
    });

    // What is in a pipe neither holds up a truncation nor is changed by the frames' next use.
    let mirror = Mirror::create(pod, "piped", 0, 4 * PAGE);
    let file = files::open_with("piped", 0);
    let (mut reader, writer) = io::pipe().expect("pipe");
    let len = sys::splice_from(&file, 7, &writer, 8 * PAGE).expect("splice");
    same(len, 4 * PAGE - 7, "bytes spliced");
    pod.barrier();
    pod.on(1, || file.set_len(0).expect("truncate"));
    pod.on(0, || files::write(&file, 0, &[0; 64 * PAGE]));
    let mut piped = vec![0; len];
    reader.read_exact(&mut piped).expect("read the pipe");
    same_bytes(&piped, &mirror.expected[7..], 7, "the pipe");
}

/// A write's buffer has no page table entry yet, and its end can never have one.
pub fn faulting_buffers(pod: Pod) {
    let old: Vec<u8> = (0..PAGE).map(|at| (at % 251) as u8).collect();
    let mut new = old.clone();
    new.copy_within(PAGE - 100.., 10);
    pod.on(0, || ["source", "other"].map(|name| files::put(name, &old)));
    let source = files::open("source");
    // The second time, the buffer is the very page that is written.
    for name in ["other", "source"] {
        let file = files::open(name);
        pod.all(|| same_bytes(&files::read(&file, 0, PAGE), &old, 0, name));
        pod.on(1, || {
            let buffer = Mapping::read_only(&source, 2 * PAGE);
            let written = buffer.write_to(PAGE - 100, 300, &file, 10).expect("write");
            same(written, 100, "bytes written before the fault");
            fails(buffer.write_to(PAGE, 9, &file, 0), libc::EFAULT, name);
        });
        pod.all(|| same_bytes(&files::read(&file, 0, 2 * PAGE), &new, 0, name));
    }
}

/// `RWF_NOWAIT`.
pub fn without_waiting(pod: Pod) {
    const LEN: usize = 4 * PAGE;
    let mut mirror = Mirror::create(pod, "file", 0, LEN);
    let may_refuse = |mirror: &Mirror, what| {
        match sys::read_without_waiting(&mirror.file, 0, LEN) {
            Ok(seen) => same_bytes(&seen, &mirror.expected[..seen.len().max(1)], 0, what),
            refusal => fails(refusal, libc::EAGAIN, what),
        }
        pod.barrier();
    };
    may_refuse(&mirror, "pages that only the writer has");
    mirror.write(1, 10, 2 * PAGE);
    pod.all(|| {
        let seen = sys::read_without_waiting(&mirror.file, 0, LEN).expect("read cached pages");
        same_bytes(&seen, &mirror.expected, 0, "cached pages");
    });
    mirror.evict_everywhere();
    may_refuse(&mirror, "pages that no node has");
    mirror.check("a read that does not wait");
}

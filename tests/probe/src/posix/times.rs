//! What moves a file's times, and what does not.

use std::cmp::Ordering;
use std::fs::{self, File, FileTimes};
use std::time::{Duration, SystemTime};

use crate::board::Board;
use crate::check::same;
use crate::knobs::Knobs;
use crate::pod::Pod;
use crate::stamps::{Stamps, let_a_tick_pass};
use crate::sys::{self, Mapping};
use crate::{PAGE, files};

/// The times of a name, on which all nodes agree after each step.
struct Watched {
    pod: Pod,
    board: Board,
    name: &'static str,
    last: Stamps,
}

impl Watched {
    fn new(pod: Pod, name: &'static str) -> Self {
        let board = Board::new(pod, "board");
        let last = board.agree(Stamps::of(name), name);
        Self {
            pod,
            board,
            name,
            last,
        }
    }

    /// Has `node` do `step`, which must move forward the times that `moved` has the initials of.
    #[track_caller]
    fn after(&mut self, node: usize, what: &str, moved: &str, step: impl FnOnce()) {
        self.pod.on(node, || (let_a_tick_pass(), step()));
        let what = format!("the times after {what} on node {node}");
        let (old, new) = (self.last, self.board.agree(Stamps::of(self.name), &what));
        let change = |initial, old: i64, new: i64| match new.cmp(&old) {
            Ordering::Less => format!("({initial} went back)"),
            Ordering::Equal => String::new(),
            Ordering::Greater => format!("{initial}"),
        };
        let seen = change('a', old.atime, new.atime)
            + &change('m', old.mtime, new.mtime)
            + &change('c', old.ctime, new.ctime);
        same(&*seen, moved, format_args!("{what}, {old:?} to {new:?}"));
        self.last = new;
    }
}

pub fn set(pod: Pod) {
    const PAST: i64 = 1_000_000_000_123_456_789;
    let backdate = |file: &File| {
        let past = SystemTime::UNIX_EPOCH + Duration::from_nanos(PAST as u64);
        let times = FileTimes::new().set_accessed(past).set_modified(past);
        file.set_times(times).expect("futimens");
    };
    let all_see_the_past = |what| {
        let seen = pod.all(|| Stamps::of("file"));
        same((seen.atime, seen.mtime), (PAST, PAST), what);
    };

    // As `cp -p` does it: writing the data out must not undo the times, whoever has set them.
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    for setter in [1, 0] {
        pod.on(1, || files::write(&file, 0, &[1; PAGE]));
        pod.on(setter, || backdate(&file));
        all_see_the_past("the times of a dirty file");
        pod.on(1, || file.sync_all().expect("fsync"));
        all_see_the_past("the times after fsync");
    }
    let mut times = Watched::new(pod, "file");
    times.after(1, "a write", "mc", || files::write(&file, 0, b"a"));
    times.after(0, "truncate", "mc", || files::truncate(&file, 10));

    let mut times = Watched::new(pod, ".");
    times.after(1, "a new name", "mc", || files::put("new", ""));
    // A node may also list a folder unasked, to look its names up ahead.
    times.after(0, "a listing", "", || {
        fs::read_dir(".").expect("opendir").for_each(drop)
    });
    times.after(0, "unlink", "mc", || {
        fs::remove_file("new").expect("unlink")
    });
}

pub fn modification(pod: Pod, knobs: Option<Knobs>) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    let mapping = pod.all(|| Mapping::shared(&file, 2 * PAGE));
    let mut times = Watched::new(pod, "file");
    let write = || files::write(&file, 0, &[1; 2 * PAGE]);
    times.after(0, "a write", "mc", write);
    times.after(0, "a write to cached pages", "mc", write);
    times.after(1, "a write to a peer's pages", "mc", write);
    times.after(1, "a second one", "mc", write);
    times.after(0, "fsync", "", || file.sync_all().expect("fsync"));
    times.after(0, "a store", "mc", || mapping.store(0, b"a"));
    times.after(1, "a store", "mc", || mapping.store(PAGE, b"b"));
    times.after(1, "msync", "", || mapping.sync());
    times.after(1, "a store after msync", "mc", || mapping.store(PAGE, b"c"));
    times.after(0, "a write", "mc", write);

    let mut open = Some((mapping, file));
    for node in [0, 1] {
        times.after(node, "close", "", || open = None);
    }
    pod.all(|| drop(open));
    pod.all(|| {
        sys::evict(&File::open("file").expect("open"), 0, 0);
        knobs.map(Knobs::drop_inodes)
    });
    times.after(0, "eviction", "", || ());
    unobserved(pod);
}

/// A time is that of the last write, even if nobody asks for it before the file is closed.
fn unobserved(pod: Pod) {
    let file = pod.on(0, || files::create("unobserved"));
    let write = || file.iter().for_each(|file| files::write(file, 0, b"x"));
    pod.on(0, write);
    pod.on(1, || (let_a_tick_pass(), files::put("earlier", "")));
    pod.on(0, || (let_a_tick_pass(), write()));
    pod.on(1, || (let_a_tick_pass(), files::put("later", "")));
    pod.on(0, || (let_a_tick_pass(), drop(file)));
    let seen = ["earlier", "unobserved", "later"].map(|name| Stamps::of(name).mtime);
    assert!(
        seen[0] < seen[1] && seen[1] < seen[2],
        "expected three files' times in the order of their writes, saw {seen:?}"
    );
}

pub fn change(pod: Pod) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    let mut times = Watched::new(pod, "file");
    for node in [0, 1] {
        times.after(0, "a write", "mc", || files::write(&file, 0, b"dirty"));
        times.after(node, "link", "c", || {
            fs::hard_link("file", "link").expect("link")
        });
        times.after(node, "chmod", "c", || files::chmod("file", 0o600));
        times.after(node, "rename", "c", || {
            fs::rename("link", "moved").expect("rename")
        });
        times.after(node, "unlink", "c", || {
            fs::remove_file("moved").expect("unlink")
        });
    }
    times.after(0, "close", "", || drop(files::open("file")));
}

/// As under `relatime`.
pub fn access(pod: Pod) {
    let file = pod.all(|| files::open_with("file", libc::O_CREAT));
    let unnoticed = files::open_with("file", libc::O_NOATIME);
    let mut times = Watched::new(pod, "file");
    let read = |file| drop(files::read(file, 0, PAGE));
    for reader in [1, 0] {
        times.after(0, "a write", "mc", || files::write(&file, 0, b"dirty"));
        times.after(reader, "a read with O_NOATIME", "", || read(&unnoticed));
        times.after(reader, "the first read", "a", || read(&file));
        times.after(reader, "the second read", "", || read(&file));
        times.after(1 - reader, "the third read", "", || read(&file));
    }
    times.after(0, "fsync", "", || file.sync_all().expect("fsync"));
    times.after(0, "chmod", "c", || files::chmod("file", 0o600));
    times.after(1, "mmap", "a", || Mapping::read_only(&file, PAGE).touch(0));

    // The reader has cached the times from before the write, and has never opened the file.
    pod.on(0, || {
        (files::put("log", "a"), let_a_tick_pass(), fs::read("log"))
    });
    let before = pod.all(|| Stamps::of("log"));
    pod.on(0, || (let_a_tick_pass(), files::put("log", "b")));
    pod.on(1, || (let_a_tick_pass(), fs::read("log")));
    let after = Stamps::of("log");
    assert!(after.atime > after.mtime, "{before:?} to {after:?}");
}

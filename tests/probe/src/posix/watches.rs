//! inotify. A peer's events arrive a moment after the change, so these cases do wait.

use std::fs;
use std::time::Duration;

use libc::{
    IN_ATTRIB, IN_CLOSE_WRITE, IN_CREATE, IN_DELETE, IN_DELETE_SELF, IN_IGNORED, IN_ISDIR,
    IN_MODIFY, IN_MOVE, IN_MOVE_SELF, IN_MOVED_FROM, IN_MOVED_TO,
};

use crate::check::same;
use crate::files;
use crate::pod::Pod;
use crate::sys::inotify::Inotify;

/// All events but those that are not reported for a peer.
const CHANGES: u32 =
    libc::IN_ALL_EVENTS & !(libc::IN_OPEN | libc::IN_ACCESS | libc::IN_CLOSE_NOWRITE);

const LIMIT: Duration = Duration::from_secs(60);

/// A watch, a mask and a name.
type Expected<'a> = (i32, u32, &'a str);

/// Checks that these events come next, each once and in any order, and that a move has one cookie.
#[track_caller]
fn receive(inotify: &mut Inotify, what: &str, expected: &[Expected]) {
    let (mut missing, mut cookies) = (expected.to_vec(), Vec::new());
    while !missing.is_empty() {
        let Some(event) = inotify.next(LIMIT) else {
            panic!("after {what}: expected the events {missing:x?}, saw none");
        };
        let seen = (event.watch, event.mask, &*event.name);
        let Some(index) = missing.iter().position(|it| *it == seen) else {
            panic!("after {what}: expected the events {missing:x?}, saw {seen:x?}");
        };
        missing.remove(index);
        if event.mask & IN_MOVE != 0 {
            cookies.push((event.mask & IN_MOVE, event.cookie));
        }
    }
    if let [(_, cookie), _] = cookies[..] {
        assert!(cookie != 0, "after {what}: expected a cookie, saw 0");
        let pair = vec![(IN_MOVED_FROM, cookie), (IN_MOVED_TO, cookie)];
        same(cookies, pair, format_args!("cookies after {what}"));
    }
}

/// Every node watches, the one that makes the changes too. An event that came twice would be in
/// the way of the next step's.
pub fn changes(pod: Pod) {
    pod.on(0, || fs::create_dir("other").expect("mkdir"));
    let mut inotify = Inotify::new();
    let [here, other] = pod.all(|| [".", "other"].map(|name| inotify.watch(name, CHANGES)));
    for node in [0, 1] {
        let file = pod.on(node, || files::open_with("a", libc::O_CREAT));
        receive(&mut inotify, "creation", &[(here, IN_CREATE, "a")]);
        let own = pod.all(|| inotify.watch("a", CHANGES));
        let mut after = |what, change: &mut dyn FnMut(), expected: &[Expected]| {
            pod.on(node, change);
            pod.all(|| receive(&mut inotify, what, expected));
        };
        let on_both = |mask| [(here, mask, "a"), (own, mask, "")];

        for _ in 0..3 {
            let mut write = || file.iter().for_each(|file| files::write(file, 0, b"ab"));
            after("a write", &mut write, &on_both(IN_MODIFY));
        }
        let mut truncate = || file.iter().for_each(|file| files::truncate(file, 1));
        after("truncate", &mut truncate, &on_both(IN_MODIFY));
        let mut chmod = || files::chmod("a", 0o600);
        after("chmod", &mut chmod, &on_both(IN_ATTRIB));
        let mut file = file;
        after("close", &mut || drop(file.take()), &on_both(IN_CLOSE_WRITE));

        let moved = |from, to, name| {
            let itself = (own, IN_MOVE_SELF, "");
            [(here, IN_MOVED_FROM, from), (to, IN_MOVED_TO, name), itself]
        };
        let mut rename = || fs::rename("a", "b").expect("rename");
        after("rename", &mut rename, &moved("a", here, "b"));
        let mut rename = || fs::rename("b", "other/c").expect("rename");
        after("a move", &mut rename, &moved("b", other, "c"));

        let gone = [
            (own, IN_ATTRIB, ""),
            (own, IN_DELETE_SELF, ""),
            (own, IN_IGNORED, ""),
            (other, IN_DELETE, "c"),
        ];
        let mut unlink = || fs::remove_file("other/c").expect("unlink");
        after("unlink", &mut unlink, &gone);
        let mut mkdir = || fs::create_dir("d").expect("mkdir");
        after("mkdir", &mut mkdir, &[(here, IN_CREATE | IN_ISDIR, "d")]);
        let mut rmdir = || fs::remove_dir("d").expect("rmdir");
        after("rmdir", &mut rmdir, &[(here, IN_DELETE | IN_ISDIR, "d")]);
    }

    pod.on(0, || fs::remove_dir("other").expect("rmdir"));
    let gone = [
        (other, IN_DELETE_SELF, ""),
        (other, IN_IGNORED, ""),
        (here, IN_DELETE | IN_ISDIR, "other"),
    ];
    receive(&mut inotify, "rmdir of a watched folder", &gone);
}

/// The watch comes when the writer already has the page, and needs to ask nobody for a write.
pub fn late(pod: Pod) {
    pod.on(0, || fs::create_dir("logs").expect("mkdir"));
    // The watcher of the folder has never looked the file up.
    for (path, watched, name) in [("log", "log", ""), ("logs/log", "logs", "log")] {
        let file = pod.on(0, || files::create(path));
        let write = || file.iter().for_each(|file| files::write(file, 0, b"line"));
        pod.on(0, || (write(), write()));

        let mut inotify = Inotify::new();
        let watch = pod.on(1, || inotify.watch(watched, CHANGES));
        let mut expect = |what, mask| {
            pod.all(|| watch.map(|watch| receive(&mut inotify, what, &[(watch, mask, name)])));
        };
        for _ in 0..3 {
            pod.on(0, write);
            expect("a write", IN_MODIFY);
        }
        pod.all(|| drop(file));
        expect("close", IN_CLOSE_WRITE);
    }
}

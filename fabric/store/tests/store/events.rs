//! What the observer hears for guests that watch files, or that cache permissions.

use std::collections::HashMap;
use std::fs::{self, File, FileTimes, Permissions};
use std::mem::{MaybeUninit, take};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::sync::{Arc, Mutex};
use std::time::UNIX_EPOCH;

use cxlpod_store::{
    Change, EventKind, FallocateFlags, InodeId, Owner, RenameFlags, SetAttr, SetTime, Store,
    XattrFlags,
};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::common::{Fixture, ROOT, walk, write};

/// The watched inode, the name, the kind and the cookie.
type Heard = (InodeId, Vec<u8>, EventKind, u32);

fn listen<T: Send + 'static>(
    store: &Store,
    pick: fn(Change<'_>) -> Option<T>,
) -> impl Fn() -> Vec<T> + use<T> {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let log = heard.clone();
    store.observe(Box::new(move |change| {
        log.lock().unwrap().extend(pick(change))
    }));
    move || take(&mut heard.lock().unwrap())
}

fn event(change: Change<'_>) -> Option<Heard> {
    let Change::Event(it) = change else {
        return None;
    };
    Some((it.watched, it.name.to_vec(), it.kind, it.cookie))
}

/// Replaces the cookies by 1, 2 and so on.
fn renumbered(mut events: Vec<Heard>) -> Vec<Heard> {
    let mut numbers = HashMap::from([(0, 0)]);
    for (.., cookie) in &mut events {
        let next = numbers.len() as u32;
        *cookie = *numbers.entry(*cookie).or_insert(next);
    }
    events
}

/// A store, and the same tree on a local disk with a watch on every inode.
struct Twins {
    ours: Fixture,
    disk: Fixture,
    heard: Box<dyn Fn() -> Vec<Heard>>,
    inotify: OwnedFd,
    watched: HashMap<i32, InodeId>,
}

impl Twins {
    /// A path with no dot is a folder.
    fn new(paths: &[&str]) -> Self {
        let (ours, disk) = (Fixture::new(), Fixture::new());
        for (fixture, path) in paths.iter().flat_map(|path| [(&ours, path), (&disk, path)]) {
            match path.contains('.') {
                true => fs::write(fixture.host(path), "data").unwrap(),
                false => fs::create_dir(fixture.host(path)).unwrap(),
            }
        }
        let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        let kinds = WatchFlags::ALL_EVENTS - WatchFlags::OPEN - WatchFlags::CLOSE;
        let inodes = paths
            .iter()
            .map(|&path| (path, walk(&ours.store, path).unwrap()));
        let watch = |(path, id)| {
            (
                inotify::add_watch(&inotify, disk.host(path), kinds).unwrap(),
                id,
            )
        };
        let watched = inodes.chain([("", ROOT)]).map(watch).collect();
        ours.store.report_events(true);
        let heard = Box::new(listen(&ours.store, event));
        Self {
            ours,
            disk,
            heard,
            inotify,
            watched,
        }
    }

    /// The folder and the name of `path`.
    fn place<'a>(&self, path: &'a str) -> (InodeId, &'a [u8]) {
        match path.rsplit_once('/') {
            Some((folder, name)) => (walk(&self.ours.store, folder).unwrap(), name.as_bytes()),
            None => (ROOT, path.as_bytes()),
        }
    }

    #[track_caller]
    fn agree(&self) {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut real = Vec::new();
        while let Ok(it) = reader.next() {
            let name = it.file_name().unwrap_or_default().to_bytes().to_vec();
            real.push((self.watched[&it.wd()], name, it.events(), it.cookie()));
        }
        real.retain(|it| it.2 != EventKind::IGNORED);
        let mut ours = (self.heard)();
        for (_, _, kind, _) in ours
            .iter_mut()
            .filter(|it| it.2.contains(EventKind::MOVE_SELF))
        {
            // inotify alone leaves it out.
            kind.remove(EventKind::ISDIR);
        }
        assert!(!real.is_empty());
        assert_eq!(renumbered(ours), renumbered(real));
    }
}

#[test]
fn names_come_and_go_as_inotify_says() {
    let twins = Twins::new(&["d", "e", "d/a.f"]);
    let (store, disk) = (&twins.ours.store, |path| twins.disk.host(path));
    let (folder, file) = (walk(store, "d").unwrap(), walk(store, "d/a.f").unwrap());
    store.create(folder, b"new", 0o644, Owner::ROOT).unwrap();
    File::create(disk("d/new")).unwrap();
    store.mkdir(folder, b"sub", 0o755, Owner::ROOT).unwrap();
    fs::create_dir(disk("d/sub")).unwrap();
    store.symlink(ROOT, b"link", b"d", Owner::ROOT).unwrap();
    symlink("d", disk("link")).unwrap();
    store.link(file, ROOT, b"twin").unwrap();
    fs::hard_link(disk("d/a.f"), disk("twin")).unwrap();
    twins.agree();
    for path in ["twin", "d/a.f"] {
        let (folder, name) = twins.place(path);
        store.unlink(folder, name).unwrap();
        fs::remove_file(disk(path)).unwrap();
        twins.agree();
    }
    store.rmdir(ROOT, b"e").unwrap();
    fs::remove_dir(disk("e")).unwrap();
    assert!(store.rmdir(ROOT, b"d").is_err());
    twins.agree();
}

#[test]
fn names_move_as_inotify_says() {
    let twins = Twins::new(&["d", "e", "g", "a.f", "d/b.f", "d/c.f"]);
    for (from, to, flags) in [
        ("a.f", "d/a.f", RenameFlags::empty()),
        ("d/a.f", "d/b.f", RenameFlags::empty()),
        ("e", "g", RenameFlags::empty()),
        ("g", "d/c.f", RenameFlags::EXCHANGE),
        ("d/b.f", "b.f", RenameFlags::WHITEOUT),
    ] {
        let ((folder, name), (new_folder, new_name)) = (twins.place(from), twins.place(to));
        twins
            .ours
            .store
            .rename(folder, name, new_folder, new_name, flags)
            .unwrap();
        let (cwd, from, to) = (rustix::fs::CWD, twins.disk.host(from), twins.disk.host(to));
        rustix::fs::renameat_with(cwd, from, cwd, to, flags).unwrap();
        twins.agree();
    }
}

#[test]
fn attributes_change_as_inotify_says() {
    let twins = Twins::new(&["d", "d/a.f"]);
    let store = &twins.ours.store;
    for path in ["d", "d/a.f"] {
        let (id, path) = (walk(store, path).unwrap(), twins.disk.host(path));
        let set = |change: fn(&mut SetAttr)| {
            let mut changes = SetAttr::default();
            change(&mut changes);
            store.setattr(id, &changes).unwrap();
        };
        const THEN: Option<SetTime> = Some(SetTime::Now);
        let (twin, times) = (File::open(&path).unwrap(), FileTimes::new());
        set(|it| it.mode = Some(0o700));
        twin.set_permissions(Permissions::from_mode(0o700)).unwrap();
        twins.agree();
        set(|it| it.uid = Some(rustix::process::geteuid().as_raw()));
        rustix::fs::fchown(&twin, Some(rustix::process::geteuid()), None).unwrap();
        twins.agree();
        set(|it| it.atime = THEN);
        twin.set_times(times.set_accessed(UNIX_EPOCH)).unwrap();
        set(|it| it.mtime = THEN);
        twin.set_times(times.set_modified(UNIX_EPOCH)).unwrap();
        set(|it| (it.atime, it.mtime) = (THEN, THEN));
        twin.set_times(times.set_accessed(UNIX_EPOCH).set_modified(UNIX_EPOCH))
            .unwrap();
        twins.agree();
        store
            .setxattr(id, b"user.k", b"", XattrFlags::empty())
            .unwrap();
        rustix::fs::fsetxattr(&twin, "user.k", b"", XattrFlags::empty()).unwrap();
        twins.agree();
        store.removexattr(id, b"user.k").unwrap();
        rustix::fs::fremovexattr(&twin, "user.k").unwrap();
        assert!(store.removexattr(id, b"user.k").is_err());
        twins.agree();
    }
    let file = walk(store, "d/a.f").unwrap();
    let twin = File::options()
        .write(true)
        .open(twins.disk.host("d/a.f"))
        .unwrap();
    store.set_len(file, 1).unwrap();
    twin.set_len(1).unwrap();
    twins.agree();
    store.allocate(file, FallocateFlags::empty(), 0, 9).unwrap();
    rustix::fs::fallocate(&twin, FallocateFlags::empty(), 0, 9).unwrap();
    twins.agree();
    write(store, file, 0, "data").unwrap();
    assert_eq!((twins.heard)(), []);
}

#[test]
fn only_a_folders_move_is_reported_unasked() {
    let fixture = Fixture::new();
    let (store, heard) = (&fixture.store, listen(&fixture.store, event));
    let (folder, file) = (fixture.folder(ROOT, "d"), fixture.file(ROOT, "f", ""));
    store.set_len(file, 1).unwrap();
    store
        .rename(ROOT, b"f", ROOT, b"d", RenameFlags::EXCHANGE)
        .unwrap();
    store.unlink(ROOT, b"d").unwrap();
    let moved = EventKind::MOVE_SELF | EventKind::ISDIR;
    assert_eq!(heard(), [(folder, Vec::new(), moved, 0)]);
}

#[test]
fn permissions_are_announced_only_when_they_may_have_changed() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    let heard = listen(store, |change| match change {
        Change::Permissions(id) => Some(id),
        _ => None,
    });
    let [one, two] = ["one", "two"].map(|name| fixture.folder(ROOT, name));
    let file = fixture.file(one, "f", "data");
    let mut changes = SetAttr {
        size: Some(1),
        mtime: Some(SetTime::Now),
        drop_privileges: true,
        ..Default::default()
    };
    store.setattr(file, &changes).unwrap();
    store
        .setxattr(file, b"user.k", b"", XattrFlags::empty())
        .unwrap();
    store
        .rename(one, b"f", two, b"f", RenameFlags::empty())
        .unwrap();
    assert_eq!(heard(), []);

    changes.gid = Some(7);
    store.setattr(file, &changes).unwrap();
    store
        .setxattr(file, b"security.k", b"", XattrFlags::empty())
        .unwrap();
    store.removexattr(file, b"security.k").unwrap();
    assert_eq!(heard(), [file; 3]);
    store
        .rename(ROOT, b"one", ROOT, b"two", RenameFlags::EXCHANGE)
        .unwrap();
    store
        .rename(ROOT, b"one", ROOT, b"three", RenameFlags::empty())
        .unwrap();
    store.open_to_all();
    assert_eq!(heard(), [one, two, two, ROOT]);
}

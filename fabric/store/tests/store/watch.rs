//! Hearing of the host's changes, directly and through a store that serves the folder.

use std::fs::{self, File, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;

use cxlpod_store::{
    Change, InodeId, Overflow, Owner, RenameFlags, SetAttr, Store, Watch, XattrFlags,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::common::*;

/// What a watch has reported.
#[derive(Debug, Default, PartialEq)]
struct News {
    names: Vec<(InodeId, String)>,
    inodes: Vec<InodeId>,
    permissions: Vec<InodeId>,
    /// Each as what is watched, and `KIND name`.
    events: Vec<(InodeId, String)>,
    cookies: Vec<u32>,
}

fn try_news(watch: &Watch) -> Result<News, Overflow> {
    let mut news = News::default();
    let text = |name: &[u8]| String::from_utf8(name.to_vec()).unwrap();
    watch.take_all(|change| match change {
        Change::Name { parent, name } => news.names.push((parent, text(name))),
        Change::Inode(id) => news.inodes.push(id),
        Change::Permissions(id) => news.permissions.push(id),
        Change::Event(event) => {
            let kinds: Vec<_> = event.kind.iter_names().map(|(name, _)| name).collect();
            let line = format!("{} {}", kinds.join("|"), text(event.name));
            news.events.push((event.watched, line.trim().to_owned()));
            news.cookies
                .extend(Some(event.cookie).filter(|&it| it != 0));
        }
        Change::Deleted(..) | Change::Found(_) => unreachable!(),
    })?;
    Ok(news)
}

/// A store with a watch. With an `outer` one, the test makes the requests that a mount would.
struct Watched {
    fixture: Fixture,
    outer: Option<Arc<Store>>,
    watch: Watch,
}

impl Watched {
    fn directly() -> Self {
        let fixture = Fixture::new();
        let watch = fixture.store.watch().unwrap();
        Self {
            fixture,
            outer: None,
            watch,
        }
    }

    fn from_outside() -> Self {
        let fixture = Fixture::new();
        let outer = Arc::new(Store::passthrough(fixture.outer.path()).unwrap());
        let forwarder = outer.forwarder(&fixture.host("")).unwrap();
        walk(&outer, "store").unwrap();
        let (ours, theirs) = UnixStream::pair().unwrap();
        thread::spawn(move || forwarder.run(theirs));
        let watch = fixture.store.watch_through(ours).unwrap();
        Self {
            fixture,
            outer: Some(outer),
            watch,
        }
    }

    fn both_ways() -> [Self; 2] {
        [Self::directly(), Self::from_outside()]
    }

    /// The store whose changes are not the host's, and the watched folder in it.
    fn own(&self) -> (&Store, InodeId) {
        match &self.outer {
            Some(outer) => (outer, walk(outer, "store").unwrap()),
            None => (&self.fixture.store, ROOT),
        }
    }

    fn look_up(&self, path: &str) -> InodeId {
        if let Some(outer) = &self.outer {
            walk(outer, &format!("store/{path}")).unwrap();
        }
        walk(&self.fixture.store, path).unwrap()
    }

    /// A file of the host's that is in use, with no news left.
    fn known_file(&self, path: &str) -> InodeId {
        fs::write(self.fixture.host(path), "old").unwrap();
        self.news();
        self.look_up(path)
    }

    fn news(&self) -> News {
        try_news(&self.watch).unwrap()
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.fixture.host(from), self.fixture.host(to)).unwrap();
    }
}

fn lines<const N: usize>(lines: [(InodeId, &str); N]) -> Vec<(InodeId, String)> {
    lines.map(|(id, line)| (id, line.to_owned())).into()
}

fn is_readable(watch: &Watch, seconds: i64) -> bool {
    let limit = Timespec {
        tv_sec: seconds,
        tv_nsec: 0,
    };
    let mut fds = [PollFd::from_borrowed_fd(watch.as_fd(), PollFlags::IN)];
    poll(&mut fds, Some(&limit)) == Ok(1)
}

#[test]
fn an_edit_in_place_is_reported_for_the_folder_and_the_file() {
    for it in Watched::both_ways() {
        let file = it.known_file("f");
        let opened = File::options().write(true).open(it.fixture.host("f"));
        opened.unwrap().set_len(1).unwrap();
        assert!(is_readable(&it.watch, 60));
        let expected = News {
            inodes: vec![file],
            events: lines([
                (ROOT, "MODIFY f"),
                (file, "MODIFY"),
                (ROOT, "CLOSE_WRITE f"),
                (file, "CLOSE_WRITE"),
            ]),
            ..Default::default()
        };
        let mut news = it.news();
        news.inodes.dedup();
        assert_eq!(news, expected);
        assert!(!is_readable(&it.watch, 0));
    }
}

#[test]
fn an_atomic_save_is_reported_in_its_order() {
    for it in Watched::both_ways() {
        let file = it.known_file("f");
        fs::write(it.fixture.host("new"), "new").unwrap();
        it.rename("new", "f");
        let news = it.news();
        let expected = lines([
            (ROOT, "CREATE new"),
            (ROOT, "MODIFY new"),
            (ROOT, "CLOSE_WRITE new"),
            (ROOT, "MOVED_FROM new"),
            (ROOT, "MOVED_TO f"),
            (file, "ATTRIB"),
            (file, "DELETE_SELF"),
        ]);
        assert_eq!(news.events, expected);
        assert_eq!(news.cookies, [news.cookies[0]; 2]);
        assert!(news.names.contains(&(ROOT, "f".into())));
        assert!(news.inodes.contains(&file) && news.inodes.contains(&ROOT));
        assert_eq!(news.permissions, [file]);
        assert!(it.fixture.store.is_deleted_by_host(file));
    }
}

#[test]
fn a_folder_that_has_moved_is_found_and_watched_under_its_new_name() {
    for it in Watched::both_ways() {
        fs::create_dir(it.fixture.host("d")).unwrap();
        let file = it.known_file("d/f");
        let folder = it.look_up("d");
        it.rename("d", "e");
        let news = it.news();
        let expected = lines([
            (ROOT, "MOVED_FROM|ISDIR d"),
            (ROOT, "MOVED_TO|ISDIR e"),
            (folder, "MOVE_SELF|ISDIR"),
        ]);
        assert_eq!((news.events, news.permissions), (expected, vec![folder]));
        assert_eq!(it.fixture.store.path(file), it.fixture.host("e/f"));

        fs::remove_file(it.fixture.host("e/f")).unwrap();
        let expected = [
            (file, "ATTRIB"),
            (file, "DELETE_SELF"),
            (folder, "DELETE f"),
        ];
        assert_eq!(it.news().events, lines(expected));
    }
}

#[test]
fn the_stores_own_changes_are_no_news() {
    for it in Watched::both_ways() {
        let (store, top) = it.own();
        let stranger = Owner { uid: 7, gid: 7 };
        let chmod = SetAttr {
            mode: Some(0o600),
            ..Default::default()
        };
        let folder = store.mkdir(top, b"d", 0o777, stranger).unwrap().id;
        store.setattr(folder, &chmod).unwrap();
        store.rmdir(top, b"d").unwrap();
        for name in [b"a", b"b"] {
            let file = store.create(top, b"new", 0o666, stranger).unwrap().id;
            write(store, file, 0, "data").unwrap();
            store.close(file);
            store.set_len(file, 1).unwrap();
            store.touch(file).unwrap();
            store.setattr(file, &chmod).unwrap();
            (store.setxattr(file, b"user.x", b"", XattrFlags::empty())).unwrap();
            (store.rename(top, b"new", top, name, RenameFlags::empty())).unwrap();
            write(store, file, 0, "more").unwrap();
            store.forget(file, 1);
        }
        (store.rename(top, b"a", top, b"b", RenameFlags::EXCHANGE)).unwrap();
        store.unlink(top, b"a").unwrap();
        store.touch(top).unwrap();
        assert_eq!(it.news(), News::default());

        let file = store.lookup(top, b"b").unwrap().id;
        store.unlink(top, b"b").unwrap();
        store.set_len(file, 9).unwrap();
        assert!(!store.is_deleted_by_host(file));
        store.forget(file, 1);
        assert_eq!(it.news(), News::default());
    }
}

#[test]
fn the_hosts_changes_among_the_stores_own_are_all_reported() {
    for it in Watched::both_ways() {
        let file = it.known_file("f");
        let (store, top) = it.own();
        let own = store.lookup(top, b"f").unwrap().id;
        write(store, own, 0, "own").unwrap();
        fs::set_permissions(it.fixture.host("f"), Permissions::from_mode(0o600)).unwrap();
        store.touch(own).unwrap();
        assert!(is_readable(&it.watch, 60));
        let news = it.news();
        assert_eq!(news.events, lines([(ROOT, "ATTRIB f"), (file, "ATTRIB")]));
        assert_eq!((news.inodes, news.permissions), (vec![file], vec![file]));

        File::create(it.fixture.host("g")).unwrap();
        store.unlink(top, b"g").unwrap();
        store.symlink(top, b"g", b"f", Owner::ROOT).unwrap();
        fs::remove_file(it.fixture.host("g")).unwrap();
        let mut events = it.news().events;
        events.retain(|&(watched, _)| watched == ROOT);
        let expected = ["CREATE g", "CLOSE_WRITE g", "DELETE g"].map(|line| (ROOT, line));
        assert_eq!(events, lines(expected));
    }
}

#[test]
fn writes_to_a_replaced_file_do_not_hide_the_hosts_to_the_new_one() {
    let it = Watched::directly();
    let store = &it.fixture.store;
    let old = it.known_file("f");
    fs::remove_file(it.fixture.host("f")).unwrap();
    let new = it.known_file("f");
    write(store, old, 0, "own").unwrap();
    fs::write(it.fixture.host("f"), "the host's").unwrap();
    write(store, old, 0, "own").unwrap();
    assert!(it.news().events.contains(&(new, "MODIFY".into())));
}

#[test]
fn a_file_with_a_name_outside_the_store_may_always_have_changed() {
    for it in Watched::both_ways() {
        fs::write(it.fixture.outer.path().join("outside"), "").unwrap();
        fs::hard_link(
            it.fixture.outer.path().join("outside"),
            it.fixture.host("f"),
        )
        .unwrap();
        it.known_file("plain");
        let file = it.look_up("f");
        assert_eq!(it.news().inodes, [file]);
        it.fixture.store.forget(file, 1);
        assert_eq!(it.news(), News::default());
    }
}

#[test]
fn a_folder_stays_watched_when_the_outer_store_has_forgotten_it() {
    let it = Watched::from_outside();
    fs::create_dir(it.fixture.host("d")).unwrap();
    fs::write(it.fixture.host("d/f"), "").unwrap();
    let (outer, top) = it.own();
    outer.forget(outer.lookup(top, b"d").unwrap().id, 1);
    it.news();
    let [folder, file] = ["d", "d/f"].map(|path| walk(&it.fixture.store, path).unwrap());
    fs::set_permissions(it.fixture.host("d/f"), Permissions::from_mode(0o600)).unwrap();
    let expected = lines([(folder, "ATTRIB f"), (file, "ATTRIB")]);
    assert_eq!(it.news().events, expected);
}

#[test]
fn too_many_events_are_an_overflow_that_passes() {
    for it in Watched::both_ways() {
        let files = ["a", "b"].map(|name| File::create(it.fixture.host(name)).unwrap());
        (0..40_000).for_each(|count| files[count % 2].set_len(0).unwrap());
        assert_eq!(try_news(&it.watch), Err(Overflow));
        // The rest of what the kernel had queued may overflow too.
        assert!((0..9).any(|_| try_news(&it.watch) == Ok(News::default())));
    }
}

#[test]
fn a_folder_that_cannot_be_watched_leaves_every_look_incomplete() {
    crate::unprivileged(|| {
        for it in Watched::both_ways() {
            fs::create_dir(it.fixture.host("d")).unwrap();
            fs::set_permissions(it.fixture.host("d"), Permissions::from_mode(0o300)).unwrap();
            let folder = it.look_up("d");
            assert_eq!(
                [try_news(&it.watch), try_news(&it.watch)],
                [Err(Overflow), Err(Overflow)]
            );
            assert_eq!(it.watch.take(|_| {}), Ok(()));
            it.fixture.store.forget(folder, 1);
            assert_eq!(try_news(&it.watch).is_ok(), it.outer.is_none());
            fs::remove_dir(it.fixture.host("d")).unwrap();
        }
    });
}

#[test]
fn a_lost_connection_is_an_overflow_and_then_leaves_every_look_incomplete() {
    let fixture = Fixture::new();
    let (ours, theirs) = UnixStream::pair().unwrap();
    let watch = fixture.store.watch_through(ours).unwrap();
    drop(theirs);
    assert!(is_readable(&watch, 0));
    assert_eq!(watch.take(|_| {}), Err(Overflow));
    assert!(!is_readable(&watch, 0));
    assert_eq!(try_news(&watch), Err(Overflow));
}

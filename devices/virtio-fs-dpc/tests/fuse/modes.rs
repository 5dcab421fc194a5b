//! What each way of caching tells a stock client, and the device that it mounts.

use std::fs;

use cxlpod_store::Errno;
use cxlpod_virtio::VirtioDevice;
use cxlpod_virtio::testing::Driver;
use cxlpod_virtio_fs_dpc::fuse::{Caching, Session, VirtioFs};
use fuse_abi::os::{fuse_opcode::*, *};
use zerocopy::IntoBytes;

use crate::guest::{Guest, MIB, ROOT, frame, store, unframe};

#[test]
fn each_mode_caches_what_it_should() {
    use Caching::*;
    let (dir, store) = store();
    fs::write(dir.path().join("file"), "").unwrap();
    for caching in [Immutable, PerNode, Off, Passthrough] {
        let mut guest = Guest::new(&store, caching);
        let agreed = guest.init();
        assert_eq!((agreed.max_write as usize, agreed.max_pages), (MIB, 256));
        assert_eq!(agreed.flags & FUSE_WRITEBACK_CACHE != 0, caching == PerNode);

        let direct = matches!(caching, Off | Passthrough);
        let shared_mmap = u64::from(agreed.flags2) << 32 & FUSE_DIRECT_IO_ALLOW_MMAP != 0;
        assert_eq!(shared_mmap, direct);
        let file = guest.lookup("file").unwrap();
        assert_eq!(file.entry_valid == 0, direct);
        assert_eq!(file.attr_valid == 0, caching == Off);
        let opened = guest.ask::<fuse_open_out>(FUSE_OPEN, file.nodeid, &[&[0; 8]]);
        let bypasses = opened.map(|it| it.open_flags & FOPEN_DIRECT_IO != 0);
        assert_eq!(bypasses, direct.then_some(true).ok_or(Errno::NOSYS));

        let immutable = caching == Immutable;
        let missing = guest.lookup("missing").map(|it| it.nodeid);
        assert_eq!(missing, immutable.then_some(0).ok_or(Errno::NOENT));
        let listing = guest.ask::<fuse_open_out>(FUSE_OPENDIR, ROOT, &[&[0; 8]]);
        let expected = (!immutable).then_some(0).ok_or(Errno::NOSYS);
        assert_eq!(listing.map(|it| it.open_flags), expected);
        assert_eq!(guest.call(FUSE_FLUSH, ROOT, &[&[0; 24]]), Err(Errno::NOSYS));
    }
}

#[test]
fn only_offered_features_are_agreed_and_old_clients_are_refused() {
    let (_dir, store) = store();
    let mut guest = Guest::new(&store, Caching::PerNode);
    let mut init = |minor| {
        let offer = [7, minor, 0, FUSE_ASYNC_READ | FUSE_POSIX_LOCKS];
        let agreed: fuse_init_out = guest.ask(FUSE_INIT, 0, &[offer.as_bytes()])?;
        Ok((agreed.minor, agreed.flags, agreed.flags2))
    };
    assert_eq!(init(31), Ok((31, FUSE_ASYNC_READ, 0)));
    assert_eq!(init(30), Err(Errno::PROTO));
}

#[test]
fn uncached_appends_from_two_guests_both_land() {
    let (dir, store) = store();
    fs::write(dir.path().join("log"), "").unwrap();
    let append = fuse_write_in {
        flags: libc::O_APPEND as u32,
        ..Default::default()
    };
    for line in [b"one\n", b"two\n"] {
        let mut guest = Guest::new(&store, Caching::Off);
        let log = guest.lookup("log").unwrap().nodeid;
        guest.write(log, append, line).unwrap();
    }
    assert_eq!(fs::read(dir.path().join("log")).unwrap(), b"one\ntwo\n");
}

#[test]
fn the_device_has_its_tag_and_serves_both_queues() {
    let (_dir, store) = store();
    let mut device = VirtioFs::new("dpc", Session::new(store, Caching::Off));
    assert_eq!(device.id(), 26);
    let config = [&b"dpc"[..], &[0; 33], &[1, 0, 0, 0]].concat();
    assert_eq!(device.config(), config);

    let (mut urgent, mut requests) = (Driver::new(), Driver::new());
    urgent.send(&frame(FUSE_FORGET as u32, 9, &[1u64.as_bytes()]), 0);
    for _ in 0..2 {
        requests.send(&frame(FUSE_STATFS as u32, ROOT, &[]), 4096);
    }
    device.serve(&[urgent.queue().clone(), requests.queue().clone()]);
    assert_eq!(urgent.receive(), Some(Vec::new()));
    for _ in 0..2 {
        let body = unframe(&requests.receive().unwrap()).unwrap();
        assert_eq!(body.len(), size_of::<fuse_statfs_out>());
    }
}

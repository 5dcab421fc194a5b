//! File contents and times.

use std::fs;

use cxlpod_store::{Counters, Errno, FallocateFlags, Region, SetAttr, SetTime, Timespec};
use vm_memory::VolatileSlice;

use crate::common::{Fixture, ROOT, read, walk, write};

#[test]
fn data_moves_through_more_buffers_than_one_call_takes() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "file", ""));
    let mut sent: Vec<u8> = (0..10_000).map(|n| (n % 251) as u8).collect();
    let mut buffers: Vec<_> = sent.chunks_mut(3).map(VolatileSlice::from).collect();
    buffers.insert(7, VolatileSlice::from(&mut [][..]));
    store.write(file, 5, &buffers).unwrap();
    assert_eq!(fs::read(fixture.host("file")).unwrap()[5..], sent);

    let mut received = vec![0; 12_000];
    let buffers: Vec<_> = received.chunks_mut(7).map(VolatileSlice::from).collect();
    assert_eq!(store.read(file, 5, &buffers), Ok(10_000));
    assert_eq!(store.read(file, 20_000, &buffers), Ok(0));
    assert_eq!(store.read(file, u64::MAX, &buffers), Err(Errno::INVAL));
    assert_eq!(received[..10_000], sent);
    let moved = Counters {
        read_bytes: 10_000,
        written_bytes: 10_000,
    };
    assert_eq!(store.counters(), moved);
    assert_eq!(store.writes(), 1);
}

#[test]
fn an_append_goes_after_what_the_host_wrote() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "log", "a"));
    fs::write(fixture.host("log"), "host ").unwrap();
    let mut text = *b"guest";
    store.append(file, &[(&mut text[..]).into()]).unwrap();
    assert_eq!(read(store, file).unwrap(), "host guest");
}

#[test]
fn holes_are_made_and_found() {
    const MIB: u64 = 1 << 20;
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "sparse", "start"));
    write(store, file, 2 * MIB, "end").unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    store.allocate(file, punch, 0, MIB).unwrap();
    assert_eq!(store.seek(file, 0, Region::Hole), Ok(0));
    assert_eq!(store.seek(file, 0, Region::Data), Ok(2 * MIB));
    store.set_len(file, 2).unwrap();
    store.sync(file, true).unwrap();
    assert_eq!(store.seek(file, 2, Region::Data), Err(Errno::NXIO));
    assert_eq!(read(store, file).unwrap(), "\0\0");
}

#[test]
fn a_range_is_inserted_and_collapsed_where_the_host_can() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "file", "data"));
    fs::write(fixture.host("twin"), "data").unwrap();
    let twin = fs::File::options()
        .write(true)
        .open(fixture.host("twin"))
        .unwrap();
    for (flags, len) in [
        (FallocateFlags::INSERT_RANGE, 8192),
        (FallocateFlags::COLLAPSE_RANGE, 4096),
        (FallocateFlags::COLLAPSE_RANGE, 1),
    ] {
        let expected = rustix::fs::fallocate(&twin, flags, 0, len);
        assert_eq!(store.allocate(file, flags, 0, len), expected);
        let [ours, theirs] = ["file", "twin"].map(|name| fs::read(fixture.host(name)).unwrap());
        assert_eq!(ours, theirs);
    }
}

#[test]
fn a_dense_file_has_no_hole_and_nothing_reserved() {
    let fixture = Fixture::new();
    let (store, reserve) = (&fixture.store, FallocateFlags::KEEP_SIZE);
    let is_dense = |name, prepare: &dyn Fn(_)| {
        fs::write(fixture.host(name), "").unwrap();
        let file = walk(store, name).unwrap();
        prepare(file);
        let tracker = store.track(file).unwrap();
        tracker.is_dense(&tracker.stat().unwrap())
    };
    let fill = |file| write(store, file, 0, &"x".repeat(5000)).unwrap();
    let extend = |file| store.set_len(file, 3 * 4096).unwrap();
    let reserve = |file| store.allocate(file, reserve, 3 * 4096, 4096).unwrap();
    assert!(is_dense("empty", &|_| {}));
    assert!(is_dense("full", &fill));
    assert!(!is_dense("empty and reserved", &reserve));
    assert!(!is_dense("hole", &|file| _ = (fill(file), extend(file))));
    assert!(!is_dense("reserved", &|file| _ = (fill(file), reserve(file))));
    assert!(!is_dense("both", &|file| _ =
        (fill(file), extend(file), reserve(file))));
}

#[test]
fn touch_moves_only_the_modification_time() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "file", ""));
    let past = Timespec {
        tv_sec: -86400,
        tv_nsec: 0,
    };
    let changes = SetAttr {
        atime: Some(SetTime::At(past)),
        mtime: Some(SetTime::At(past)),
        ..Default::default()
    };
    assert_eq!(store.setattr(file, &changes).unwrap().mtime, past);
    store.touch(file).unwrap();
    let attr = store.stat(file).unwrap();
    assert_eq!((attr.atime, attr.mtime), (past, attr.ctime));
}

//! File contents and times.

use std::fs;

use cxlpod_store::{Counters, Errno, FallocateFlags, Region, SetAttr, SetTime, Timespec};
use vm_memory::VolatileSlice;

use crate::common::{Fixture, ROOT, read, write};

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

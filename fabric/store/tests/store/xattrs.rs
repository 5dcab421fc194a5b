//! Privileged extended attributes.

use cxlpod_store::{ACL_XATTRS, Errno, Store, XattrFlags};

use crate::common::{Fixture, ROOT};
use crate::unprivileged;

fn host_names(fixture: &Fixture) -> Vec<String> {
    let mut list = [0; 1024];
    let len = rustix::fs::listxattr(fixture.host("f"), &mut list).unwrap();
    let names = str::from_utf8(&list[..len]).unwrap().split('\0');
    let is_guests = |name: &&str| name.starts_with("user.") && *name != "user.cxlpod.stat";
    names.filter(is_guests).map(String::from).collect()
}

#[test]
fn acls_and_names_of_any_length_are_there_for_the_next_pod() {
    let [access, default] = ACL_XATTRS.map(|name| String::from_utf8(name.into()).unwrap());
    let long = |len: usize| format!("trusted.{}", "n".repeat(len - 8));
    let escaped = |name: String| (format!("user.cxlpod.xattr.{name}"), name);
    let digested = |digest, name| (format!("user.cxlpod.long.{digest}"), name);
    for (on_host, name) in [
        escaped(access),
        escaped(default),
        escaped(long(237)),
        digested(
            "034239caf69539832969bd4866fe1188144a8a16503fa50b8544fae534fc94cc",
            long(238),
        ),
        digested(
            "a0b8da89519a8256cb1a34ff9a8e84bda76948bbcd16874a72036f482aad6eb1",
            long(255),
        ),
    ] {
        unprivileged(|| {
            let fixture = Fixture::new();
            let (store, file) = (&fixture.store, fixture.file(ROOT, "f", ""));
            let name = name.as_bytes();
            let set = |flags| store.setxattr(file, name, b"a\0value", flags);
            assert_eq!(set(XattrFlags::REPLACE), Err(Errno::NODATA));
            set(XattrFlags::CREATE).unwrap();
            assert_eq!(set(XattrFlags::CREATE), Err(Errno::EXIST));
            assert_eq!(host_names(&fixture), [on_host]);

            let next = Store::open(fixture.host("")).unwrap();
            let found = next.lookup(ROOT, b"f").unwrap();
            assert!(found.attr.has_privileged_xattrs);
            assert_eq!(next.listxattr(found.id).unwrap(), [name, b"\0"].concat());
            assert_eq!(next.getxattr(found.id, name).unwrap(), b"a\0value");
            next.removexattr(found.id, name).unwrap();
            assert_eq!(next.getxattr(found.id, name), Err(Errno::NODATA));
            assert!(!store.lookup(ROOT, b"f").unwrap().attr.has_privileged_xattrs);
        });
    }
}

#[test]
fn a_long_name_that_does_not_match_its_digest_is_hidden() {
    let fixture = Fixture::new();
    let (store, file) = (&fixture.store, fixture.file(ROOT, "f", ""));
    let (name, flags) = ("user.cxlpod.long.00", XattrFlags::empty());
    rustix::fs::setxattr(fixture.host("f"), name, b"trusted.k\0v", flags).unwrap();
    assert_eq!(store.listxattr(file).unwrap(), b"");
}

#[test]
fn the_attributes_say_whether_there_is_a_privileged_one() {
    let fixture = Fixture::new();
    let store = &fixture.store;
    for id in [ROOT, fixture.file(ROOT, "f", "")] {
        let has_any = || store.stat(id).unwrap().has_privileged_xattrs;
        let set = |name| store.setxattr(id, name, b"", XattrFlags::empty()).unwrap();
        set(b"user.k");
        assert!(!has_any());
        set(b"security.k");
        set(b"trusted.k");
        store.removexattr(id, b"security.k").unwrap();
        assert!(has_any());
        store.removexattr(id, b"trusted.k").unwrap();
        assert!(!has_any());
        set(b"trusted.k");
    }
    let next = Store::open(fixture.host("")).unwrap();
    assert!(next.stat(ROOT).unwrap().has_privileged_xattrs);
}

//! The messages between the guest module and the directory. `guest/dpc/proto.h` says what each
//! means, and a test holds every size, offset and constant here against it.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Declares the constants and structs, and for the test the C assertions that they match.
macro_rules! wire {
    (
        constants { $($constant:ident: $kind:ty = $value:expr;)* }
        $(struct $name:ident as $c_name:ident { $($field:ident: $type:ty,)* })*
    ) => {
        $(pub const $constant: $kind = $value;)*
        $(
            #[doc = concat!("`struct ", stringify!($c_name), "` of `guest/dpc/proto.h`.")]
            #[allow(missing_docs)]
            #[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
            #[repr(C)]
            pub struct $name { $(pub $field: $type,)* }
        )*

        /// The name of the constant that starts with `prefix` and has this value, for the log.
        pub(super) fn name(prefix: &str, value: u32) -> &'static str {
            let all = [$((stringify!($constant), $constant as u64)),*];
            let found = all.iter().find(|it| it.0.starts_with(prefix) && it.1 == u64::from(value));
            found.map_or("unknown", |it| it.0)
        }

        #[cfg(test)]
        fn facts() -> Vec<(String, u64)> {
            let mut facts = vec![$((format!("DPC_{}", stringify!($constant)), $constant as u64)),*];
            $(
                let name = concat!("struct ", stringify!($c_name));
                facts.push((format!("sizeof({name})"), size_of::<$name>() as u64));
                $(
                    let (field, offset) = (stringify!($field), std::mem::offset_of!($name, $field));
                    facts.push((format!("__builtin_offsetof({name}, {field})"), offset as u64));
                    facts.push((format!("sizeof((({name} *)0)->{field})"), size_of::<$type>() as u64));
                )*
            )*
            facts
        }
    };
}

wire! {
    constants {
        VIRTIO_ID: u16 = 63;
        VERSION: u32 = 1;
        MAX_NODES: usize = cxlpod_directory::MAX_NODES;
        MAX_BATCH: usize = 1024;
        NOTICE_BATCH: usize = 1000;
        MAX_PATCHES: usize = 256;
        MAX_SAMPLES: usize = 1024;
        MAX_CPUS: usize = 64;
        LEASE_OPEN: u64 = 1 << 63;
        LEASE_BUSY: u64 = 1 << 62;
        FRAME_DIRTY: u32 = 1 << 31;
        POLICY_RELAXED: u64 = 1;
        POLICY_DIRTY_LOCAL: u64 = 2;
        POLICY_POLL: u64 = 4;
        POLICY_STREAMS: u64 = 8;
        POLICY_SAMPLE: u64 = 16;
        CLOCK_SLOTS: usize = 16382;
        HASH_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
        HASH_PRIME: u64 = 0x100_0000_01b3;

        OP_MOUNT: u32 = 8192;
        OP_ATTACH: u32 = 8193;
        OP_DETACH: u32 = 8194;
        OP_READ: u32 = 8195;
        OP_WRITE: u32 = 8196;
        OP_LOCK_SIZE: u32 = 8197;
        OP_EXTEND: u32 = 8198;
        OP_TRUNCATE: u32 = 8199;
        OP_ALLOCATE: u32 = 8200;
        OP_SYNC: u32 = 8201;
        OP_WRITE_BACK: u32 = 8202;
        OP_EVICT: u32 = 8203;
        OP_RELEASE: u32 = 8204;
        OP_BUSY: u32 = 8205;
        OP_ACK: u32 = 8206;
        OP_SET_LOCK: u32 = 8207;
        OP_TEST_LOCK: u32 = 8208;
        OP_CLAIM: u32 = 8209;
        OP_MERGE: u32 = 8210;
        OP_LEASE: u32 = 8211;
        OP_END_LEASE: u32 = 8212;
        OP_WRITE_BEHIND: u32 = 8213;
        OP_SHARED: u32 = 8214;
        OP_USED: u32 = 8215;
        OP_DECLINE: u32 = 8216;

        SYNC_VISIBLE: u32 = 0;
        SYNC_DATA: u32 = 1;
        SYNC_ALL: u32 = 2;

        LOCK_FLOCK: u32 = 1;
        LOCK_OFD: u32 = 2;
        LOCK_WAIT: u32 = 4;
        LOCK_CANCEL: u32 = 8;

        NOTICE_REVOKE: u32 = 1;
        NOTICE_FREED: u32 = 2;
        NOTICE_KEPT: u32 = 3;
        NOTICE_TRUNCATE: u32 = 4;
        NOTICE_SYNC: u32 = 5;
        NOTICE_DELETED: u32 = 6;
        NOTICE_UNLOCKED: u32 = 7;
        NOTICE_RELOAD: u32 = 8;
        NOTICE_RECALL: u32 = 9;
        NOTICE_INHERIT: u32 = 10;
    }
    struct Config as dpc_config {
        version: u32,
        node: u32,
        nodes: u32,
        frames_per_node: u32,
        policy: u64,
        low_ram_end: u64,
        high_ram_start: u64,
        windows: [u64; MAX_NODES],
    }
    struct ClockHeader as dpc_clock_header {
        now: u64,
        floor: u64,
    }
    struct Counters as dpc_counters {
        hits: u64,
        streams: u64,
        written_runs: u64,
        written_pages: u64,
        evicted_runs: u64,
        evicted_pages: u64,
        pool_hits: u64,
        pool_misses: u64,
    }
    struct Cells as dpc_cells {
        users: u64,
        lease: u64,
    }
    struct MountIn as dpc_mount_in {
        clock: u64,
        counters: u64,
    }
    struct AttachIn as dpc_attach_in {
        size_address: u64,
        writer: u64,
        cells_address: u64,
    }
    struct Run as dpc_run {
        index: u32,
        count: u32,
    }
    struct LeaseIn as dpc_lease_in {
        index: u32,
        behind_index: u32,
        behind_count: u32,
    }
    struct Sample as dpc_sample {
        file: u64,
        index: u32,
        count: u16,
        written: u16,
    }
    struct WriteIn as dpc_write_in {
        index: u32,
        len: u32,
        unlock: u32,
    }
    struct Patch as dpc_patch {
        index: u32,
        frame: u32,
        start: u16,
        end: u16,
    }
    struct ExtendIn as dpc_extend_in {
        size: u64,
        unlock: u64,
    }
    struct AckIn as dpc_ack_in {
        round: u32,
        failed: u32,
    }
    struct Lock as dpc_lock {
        owner: u64,
        first: u64,
        last: u64,
        kind: u32,
        flags: u32,
        node: u32,
        pid: u32,
    }
    struct Notice as dpc_notice {
        kind: u32,
        round: u32,
        file: u64,
        size: u64,
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    fn compiles(facts: &[(String, u64)]) -> Result<(), String> {
        let mut source = include_str!("../../../../guest/dpc/proto.h").to_owned();
        for (expression, value) in facts {
            source += &format!("_Static_assert({expression} == {value}ULL, \"{expression}\");\n");
        }
        let mut cc = Command::new("cc");
        cc.args(["-fsyntax-only", "-xc", "-"]);
        let mut cc = cc
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        cc.stdin
            .take()
            .unwrap()
            .write_all(source.as_bytes())
            .unwrap();
        let output = cc.wait_with_output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr).into_owned();
        output.status.success().then_some(()).ok_or(errors)
    }

    #[test]
    fn the_c_header_agrees_on_every_size_offset_and_constant() {
        assert_eq!(compiles(&super::facts()), Ok(()));
        assert!(compiles(&[("sizeof(struct dpc_ack_in)".into(), 9)]).is_err());
    }
}

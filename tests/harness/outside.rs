//! Other people's programs on `/dpc`. The tests run each briefly, and the soak at length.

use std::fs;

use super::{Sandbox, Up, programs};

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
allow_remount = false
expected_failures = []
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]
"#;

/// Every operation that fsx has.
const FSX: &str = "
[weights]
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
";

impl Sandbox {
    pub fn with_outside_programs(self) -> Self {
        for (program @ (name, _), settings) in programs::OUTSIDE.into_iter().zip([PJDFSTEST, FSX]) {
            fs::copy(programs::installed(program), self.path("work").join(name)).unwrap();
            fs::write(self.path(&format!("work/{name}.toml")), settings).unwrap();
        }
        let unmapped = format!("{FSX}mapread = 0\nmapwrite = 0\ninvalidate = 0\n");
        fs::write(self.path("work/fsx-unmapped.toml"), unmapped).unwrap();
        self
    }
}

/// Runs the cases of pjdfstest that match any of `patterns`, or all. Returns how many passed.
pub fn pjdfstest(pod: &Up, patterns: &str) -> usize {
    let script = format!(
        "mkdir -m 755 /dpc/pjdfstest
         ./pjdfstest -c pjdfstest.toml -p /dpc/pjdfstest -s /tmp {patterns}"
    );
    let run = pod.run(1, &script);
    assert!(run.text().contains(" 0 failed"), "{run:?}");
    run.text()
        .lines()
        .filter(|line| line.ends_with(" ok"))
        .count()
}

/// Each node exercises one file with mappings and one without, while its neighbour reads them.
pub fn fsx(pod: &Up, operations: u32) {
    let script = format!(
        "for settings in fsx fsx-unmapped; do
             peers=/dpc/$settings$(((CXLPOD_NODE + 1) % CXLPOD_NODES))
             touch $peers
             while sleep 0.2; do cat $peers > /dev/null; done &
             ./fsx -f $settings.toml -N {operations} -S $((CXLPOD_NODE + 1)) -P /tmp /dpc/$settings$CXLPOD_NODE
             kill $!
         done"
    );
    let run = pod.run(2, &script);
    assert_eq!(run.text().matches("A-OK").count(), 4, "{run:?}");
}

/// With each engine, node 0 writes a file in random order and node 1 verifies it.
pub fn fio(pod: &Up, mebibytes: u32) {
    let script = format!(
        "jobs=
         for engine in psync libaio io_uring mmap; do
             jobs=\"$jobs --name=$engine --filename=/dpc/$engine --ioengine=$engine --stonewall\"
         done
         run() {{
             fio --thread --size={mebibytes}m --rw=randwrite --bsrange=1k-64k --iodepth=8 --verify=crc32c \\
                 --verify_state_save=0 --eta=never --minimal \"$@\" $jobs | grep ^3 | cut -d';' -f3,5,6,47
         }}
         [ $CXLPOD_NODE != 0 ] || run --do_verify=0
         cxlpod barrier
         [ $CXLPOD_NODE != 1 ] || run --verify_only"
    );
    let run = pod.run(2, &script);
    // A line has the job, its error, and the KiB that it read and wrote.
    let read = |line: &&str| {
        line.split(';')
            .skip(1)
            .take(2)
            .collect::<Vec<_>>()
            .join(";")
    };
    let verified: Vec<_> = run.lines_of(1).iter().map(read).collect();
    assert_eq!(
        verified,
        vec![format!("0;{}", mebibytes * 1024); 4],
        "{run:?}"
    );
}

/// Four nodes each commit `rows` transactions to one database, in each journal mode.
pub fn sqlite(pod: &Up, rows: u32) {
    let script = format!(
        r#"for mode in delete wal; do
               db() {{ sqlite3 -bail -cmd '.timeout 600000' /dpc/$mode.db "$@"; }}
               [ $CXLPOD_NODE != 0 ] ||
                   db "pragma journal_mode = $mode; create table t(node, n, data); create index i on t(n)"
               cxlpod barrier
               seq -f "begin immediate; insert into t values($CXLPOD_NODE, %g, randomblob(3000)); commit;" {rows} | db
               cxlpod barrier
               db "select count(*), count(distinct node || '-' || n) from t; pragma integrity_check"
           done"#
    );
    let run = pod.run(4, &script);
    let count = format!("{0}|{0}", 4 * rows);
    assert_eq!(
        run.lines_of(0),
        ["delete", &count, "ok", "wal", &count, "ok"]
    );
    assert_eq!(run.lines_of(3), [&count, "ok", &count, "ok"]);
}

/// Node 0 commits a C program of `files` files, and node 1 clones it. All compile their share in
/// the clone at once. Node 0 links, and the others run the result.
pub fn git_and_make(pod: &Up, nodes: usize, files: u32) {
    let source = pod.sandbox.path("work/origin");
    fs::create_dir(&source).unwrap();
    let mut main = "int printf(const char *, ...);\nint main(void) {\nint sum = 0;\n".to_owned();
    for file in 1..=files {
        fs::write(
            source.join(format!("f{file}.c")),
            format!("int f{file}(void) {{ return {file}; }}\n"),
        )
        .unwrap();
        main += &format!("int f{file}(void); sum += f{file}();\n");
    }
    fs::write(source.join("main.c"), main + "printf(\"%d\\n\", sum);\n}\n").unwrap();
    fs::write(
        source.join("Makefile"),
        "main: $(patsubst %.c,%.o,$(wildcard *.c))\n",
    )
    .unwrap();
    let script = format!(
        "export GIT_CONFIG_NOSYSTEM=1
         printf '[user]\nname = test\nemail = test\n[safe]\ndirectory = *\n' > ~/.gitconfig
         [ $CXLPOD_NODE != 0 ] ||
             {{ cp -r origin /dpc; cd /dpc/origin; git init -qb main; git add .; git commit -qm all; }}
         cxlpod barrier
         [ $CXLPOD_NODE != 1 ] || git clone -q --no-local /dpc/origin /dpc/clone
         cxlpod barrier
         cd /dpc/clone
         make -sj2 $(seq -f f%g.o $((CXLPOD_NODE + 1)) $CXLPOD_NODES {files})
         cxlpod barrier
         [ $CXLPOD_NODE != 0 ] || make | grep -c -e ' -c '
         cxlpod barrier
         ./main; git fsck --no-progress; git diff --exit-code"
    );
    let run = pod.run(nodes, &script);
    let sum = (files * (files + 1) / 2).to_string();
    assert_eq!(
        (run.lines_of(0), run.lines_of(1)),
        (vec!["1", &sum], vec![&*sum])
    );
}

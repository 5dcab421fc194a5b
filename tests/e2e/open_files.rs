//! Ordinary tools on one node, at a file that another has open and dirty.

use crate::harness::{Process, Up};

/// A process on node 0 that keeps one file open. A shell would not do, as any `close` of a copy of
/// the descriptor writes the file back.
struct Writer(Process);

impl Writer {
    fn open(pod: &Up, folder: &str, name: &str) -> Self {
        let script = format!(
            r#"mkdir /dpc/{folder}
               exec perl -e '$| = 1; open F, ">/dpc/{folder}/{name}" or die $!;
                   while (<STDIN>) {{
                       ($offset, $count, $text) = split;
                       sysseek F, $offset, 0; syswrite F, "$text\n" x $count or die $!; print "written\n"
                   }}'"#
        );
        Self(pod.start("--on 0", &script))
    }

    /// Writes `count` lines of one word, in one call.
    fn write(self, offset: u64, count: u32, word: &str) -> Self {
        let mut process = self.0.typing(&format!("{offset} {count} {word}\n"));
        assert_eq!(process.line(), "written");
        Self(process)
    }

    fn close(self) {
        self.0.finish().assert_clean();
    }
}

pub fn tar_and_cp_find_the_data_between_the_holes(pod: &Up) {
    let writer = Writer::open(pod, "sparse", "file");
    let writer = writer.write(0, 4000, "data").write(1 << 20, 1, "end");
    let script = r"cd /dpc/sparse; mkdir unpacked
        tar -Scf - file | tar -xmf - -C unpacked
        cp --sparse=always file copy
        for copy in unpacked/file copy; do
            cmp file $copy; tr -d '\0' < $copy | uniq -c | xargs; [ $(stat -c %b $copy) -lt 100 ]
        done";
    assert_eq!(pod.exec("--on 1", script), "4000 data 1 end\n".repeat(2));
    writer.close();
}

pub fn make_and_git_see_a_write(pod: &Up) {
    let writer = Writer::open(pod, "project", "source").write(0, 1, "old");
    // Git reads a file that is as new as its index, whatever its times say.
    let prepare = "cd /dpc/project; echo 'copy: source; cp source copy' > Makefile
        touch -d 2001-01-01 source; git init -qb main; git add source";
    let look = "cd /dpc/project; make; git status --short source; cat copy";
    assert_eq!(
        pod.exec("--on 1", &format!("{prepare}; make -s; {look}")),
        "make: 'copy' is up to date.\nA  source\nold\n"
    );
    let writer = writer.write(0, 1, "new");
    assert_eq!(pod.exec("--on 1", look), "cp source copy\nAM source\nnew\n");
    writer.close();
}

pub fn tail_and_inotifywait_follow_a_log(pod: &Up) {
    let writer = Writer::open(pod, "logs", "log").write(0, 1, "one");
    let mut tail = pod.start("--on 1", "tail -f -s 0.1 /dpc/logs/log | sed -u 2q");
    let script = "inotifywait -e modify --format '%e %f' /dpc/logs 2>&1";
    let mut watcher = pod.start("--on 1", script);
    assert_eq!(tail.line(), "one");
    while watcher.line() != "Watches established." {}

    let writer = writer.write(4, 1, "two");
    assert_eq!([tail.line(), watcher.line()], ["two", "MODIFY log"]);
    tail.finish().assert_clean();
    watcher.finish().assert_clean();
    writer.close();
}

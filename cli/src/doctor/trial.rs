//! `doctor --run`: each feature, tried in a small pod through the commands that a user would type.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use cxlpod_vmm::control::Client;
use cxlpod_vmm::{Accel, Scratch, Stop};

use super::Finding::{Good, Note, Problem};
use super::Report;

const POD: &str = "--nodes 2 --memory 128M --store store";
const DEVICES: &str = "--pool 256M --pool-file pool --expander 256M";

/// This program, as the nodes have it.
const IN_NODE: &str = "./doctor doctor --in-node";

/// Returns what works.
type Check = fn(&Trial) -> Result<String>;

const CHECKS: [(&str, Check); 9] = [
    ("commands", commands),
    ("CXL", regions),
    ("page cache", page_cache),
    ("locks", locks),
    ("pool", pool),
    ("expander", expander),
    ("network", network),
    ("host's edits", host_edits),
    ("failures", failures),
];

struct Trial {
    /// The pod's current folder, with its store and its pool file.
    scratch: Scratch,
    name: String,
    accel: String,
}

/// What a command that succeeded has printed.
struct Output {
    stdout: String,
    /// Without the line about the carrier, which the report has already.
    stderr: String,
}

pub(super) fn run(report: &mut Report, accel: Accel) -> Result<()> {
    // Its progress is for the user to see.
    cxlpod_images::Guest::prepare()?;
    let stop = Stop::on_signals();
    let trial = Trial::new(accel).context("cannot make the pod's temporary folder")?;
    let mut add = |subject, result: Result<Output>| {
        let finding = match result {
            Ok(Output { stdout, stderr }) if stderr.is_empty() => Good(stdout),
            Ok(Output { stdout, stderr }) => Note(format!("{stdout}\n{stderr}")),
            Err(error) if error.to_string().contains("needs userfaultfd") => {
                Note(error.to_string())
            }
            Err(error) => Problem(format!("{error:#}")),
        };
        report.add(subject, finding);
    };

    let booted = trial.boot();
    let is_up = booted.is_ok();
    add("boot", booted);
    if is_up {
        for (subject, check) in CHECKS.iter().take_while(|_| stop.check().is_ok()) {
            let stderr = String::new();
            add(
                subject,
                check(&trial).map(|stdout| Output { stdout, stderr }),
            );
        }
        stop.check()?;
        add("shutdown", trial.shut_down());
        add("--isolate", trial.isolate());
    }
    Ok(stop.check()?)
}

impl Trial {
    fn new(accel: Accel) -> Result<Self> {
        let scratch = Scratch::new()?;
        fs::create_dir(scratch.path().join("store"))?;
        fs::copy(env::current_exe()?, scratch.path().join("doctor"))?;
        Ok(Self {
            scratch,
            name: format!("doctor-{}", std::process::id()),
            accel: format!("--accel {accel:?}").to_lowercase(),
        })
    }

    fn file(&self, name: impl AsRef<Path>) -> std::path::PathBuf {
        self.scratch.path().join(name)
    }

    /// Runs `cxlpod` with `words`, which are split at spaces, and then with `script` as its command.
    fn cxlpod(&self, words: &str, script: Option<&str>) -> Result<Output> {
        let mut command = Command::new(env::current_exe()?);
        command.args(words.split_whitespace());
        if let Some(script) = script {
            command.args(["--timeout", "60", "--", "/bin/sh", "-ec", script]);
        }
        let command = command.current_dir(self.file("")).stdin(Stdio::null());
        let output = command.output()?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        let lines = stderr.split_inclusive('\n');
        let stderr: String = lines
            .filter(|it| !it.contains("running in the carrier"))
            .collect();
        if !output.status.success() {
            bail!("`cxlpod {words}` ended with {}\n{stderr}", output.status);
        }
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        Ok(Output { stdout, stderr })
    }

    fn order(&self, words: &str) -> Result<Output> {
        self.cxlpod(&format!("{words} --name {}", self.name), None)
    }

    /// Fails unless a script prints the `expected` lines, in any order.
    fn expect(&self, on: &str, script: &str, expected: &[&str]) -> Result<()> {
        let exec = format!("exec --name {} --on {on}", self.name);
        let Output { stdout, stderr } = self.cxlpod(&exec, Some(script))?;
        let unprefixed = |line| str::rsplit(line, "] ").next().unwrap_or(line);
        let mut lines: Vec<_> = stdout.lines().map(unprefixed).collect();
        lines.sort_unstable();
        ensure!(
            lines == expected && stderr.is_empty(),
            "`{script}` printed {lines:?}, and not {expected:?}\n{stderr}"
        );
        Ok(())
    }

    fn boot(&self) -> Result<Output> {
        let up = self.order(&format!("up {POD} {DEVICES} {}", self.accel))?;
        let stats = Client::connect(&self.name)?.status()?;
        let stdout = format!(
            "2 nodes in {:.1} s; accelerator: {}; huge pages: {}",
            stats.boot_ms as f64 / 1e3,
            stats.accel,
            stats.huge_pages
        );
        Ok(Output { stdout, ..up })
    }

    fn shut_down(&self) -> Result<Output> {
        let down = self.order("down")?;
        let mut count = [0; 8];
        std::io::Read::read_exact(&mut fs::File::open(self.file("pool"))?, &mut count)?;
        ensure!(
            u64::from_le_bytes(count) == 2,
            "the pool file lacks what was stored"
        );
        let last = fs::read(self.file("store/last")).unwrap_or_default();
        ensure!(last == b"words\n", "the store lacks what was written");
        let stdout = "the store and the pool file have the data".into();
        Ok(Output { stdout, ..down })
    }

    fn isolate(&self) -> Result<Output> {
        let script = r#"for node in 0 1; do
            [ $node != $CXLPOD_NODE ] || { read -r line < /dpc/last; echo $line; }; cxlpod barrier
        done"#;
        let run = self.cxlpod(&format!("run --isolate {POD} {}", self.accel), Some(script))?;
        ensure!(
            run.stdout.matches("words").count() == 2,
            "the nodes read {:?}",
            run.stdout
        );
        let stdout = "a node reads the page that it was granted".into();
        Ok(Output { stdout, ..run })
    }
}

/// However the trial ends, it leaves no pod.
impl Drop for Trial {
    fn drop(&mut self) {
        let _ = Client::connect(&self.name).and_then(Client::down);
    }
}

fn commands(trial: &Trial) -> Result<String> {
    trial.expect("0,1", "cxlpod barrier; echo $CXLPOD_NODE", &["0", "1"])?;
    Ok("run on each node, and meet at a barrier".into())
}

fn regions(trial: &Trial) -> Result<String> {
    trial.expect("1", "cat /sys/bus/cxl/devices/region*/commit", &["1"; 3])?;
    Ok("the kernel's drivers have a region for the peer, the pool and the expander".into())
}

fn page_cache(trial: &Trial) -> Result<String> {
    trial.expect("0", "echo shared > /dpc/file", &[])?;
    trial.expect("1", "cat /dpc/file", &["shared"])?;
    let stats = Client::connect(&trial.name)?.status()?;
    let held = stats
        .nodes
        .iter()
        .map(|it| (it.owned_pages, it.remote_pages));
    let held: Vec<_> = held.collect();
    ensure!(
        held == [(1, 0), (0, 1)],
        "the nodes own and map {held:?} pages"
    );
    Ok("node 1 reads node 0's copy".into())
}

fn locks(trial: &Trial) -> Result<String> {
    trial.expect("0,1", &format!("{IN_NODE} lock"), &["false", "true"])?;
    Ok("one node has the lock at a time".into())
}

fn pool(trial: &Trial) -> Result<String> {
    trial.expect("0,1", &format!("{IN_NODE} count"), &["1", "2"])?;
    Ok("both nodes add to one word".into())
}

fn expander(trial: &Trial) -> Result<String> {
    trial.expect("0", "cat /sys/devices/system/node/has_memory", &["0-1"])?;
    Ok("online as NUMA node 1".into())
}

fn network(trial: &Trial) -> Result<String> {
    trial.expect("0", &format!("{IN_NODE} knock"), &["answered"])?;
    Ok("node 0 reaches n1".into())
}

fn host_edits(trial: &Trial) -> Result<String> {
    fs::write(trial.file("store/file"), "from the host\n")?;
    trial.expect("0,1", "cat /dpc/file", &["from the host"; 2])?;
    Ok("replace what the nodes had cached".into())
}

fn failures(trial: &Trial) -> Result<String> {
    trial.expect("1", "echo words > /dpc/last", &[])?;
    trial.order("node restart 1")?;
    trial.expect("0,1", "cat /dpc/last", &["words"; 2])?;
    Ok("a killed node comes back, and its writes are kept".into())
}

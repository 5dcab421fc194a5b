//! The programs of the `apps` suite, and their data.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use crate::data::Data;
use crate::tools::{self, DB_BENCH, DBENCH, LLAMA, NGINX, PYTHON, Tool, WRK};
use crate::units::MIB;

/// Names the GGUF file that llama.cpp runs.
const MODEL: &str = "CXLPOD_BENCH_MODEL";

/// The size of each file that the two servers have.
const FILE_BYTES: u64 = MIB;

/// A key and its value, as `database.flags` has them.
const ENTRY_BYTES: u64 = 24 + 1024;

const FILES: [(&str, &str); 4] = [
    ("nginx.conf", include_str!("nginx.conf")),
    ("wrk.lua", include_str!("wrk.lua")),
    ("vector_index.py", include_str!("vector_index.py")),
    (
        "database.flags",
        "--key_size=24\n--value_size=1024\n--compression_type=none\n",
    ),
];

pub struct App {
    pub name: &'static str,
    pub unit: &'static str,
    tools: &'static [Tool],
    /// Its data, under `/dpc/apps`.
    pub data: &'static str,
    /// What to say if that could not be made, although the tools are there.
    without_data: &'static str,
    /// Whether it maps its data.
    pub maps: bool,
    /// Runs `$rounds` times for `$seconds` on `$data`, which has `$bytes`, and prints each rate.
    pub script: &'static str,
}

const PLAIN: App = App {
    name: "",
    unit: "",
    tools: &[],
    data: "",
    without_data: "its data is missing",
    maps: false,
    script: "",
};

/// Other people's programs.
pub const REAL: [App; 5] = [
    App {
        name: "RocksDB",
        unit: "queries/s",
        tools: &[DB_BENCH],
        data: "database",
        script: "db_bench --benchmarks=$(repeat printf readrandom,) --use_existing_db --readonly \
                     --db=$data --flagfile=database.flags --num=$(cat database.entries) \
                     --seed=$((CXLPOD_NODE + 1)) --duration=$seconds \
                     --ops_between_duration_checks=16 > /tmp/log
                 awk '/^readrandom/ { print $5 }' /tmp/log",
        ..PLAIN
    },
    App {
        name: "nginx",
        unit: "requests/s",
        tools: &[NGINX, WRK],
        data: "files",
        script: "nginx -e stderr -c $PWD/nginx.conf
                 repeat wrk -t 1 -c 4 -d $seconds -s wrk.lua http://127.0.0.1/ -- $((bytes >> 20)) > /tmp/log
                 kill $(cat /tmp/nginx.pid)
                 if grep Non-2xx /tmp/log >&2; then exit 1; fi
                 awk '/^Requests.sec/ { print $2 }' /tmp/log",
        ..PLAIN
    },
    // It replays a file server's trace in a folder of the node's own, and so shares nothing.
    App {
        name: "dbench",
        unit: "MB/s",
        tools: &[DBENCH],
        data: "clients",
        script: "mkdir -p $data/$CXLPOD_NODE
                 repeat dbench -D $data/$CXLPOD_NODE -t $seconds 1 > /tmp/log
                 rm -r $data/$CXLPOD_NODE
                 awk '/^Throughput/ { print $2 }' /tmp/log",
        ..PLAIN
    },
    App {
        name: "llama.cpp",
        unit: "tokens/s",
        tools: &[LLAMA],
        data: "model.gguf",
        without_data: "it has no model; set CXLPOD_BENCH_MODEL to a GGUF file",
        maps: true,
        script: r#"llama-bench -m $data -t 1 -ngl 0 -p 0 -n $tokens -r $rounds --no-warmup -o jsonl > /tmp/log
                   sed 's/.*"samples_ts": *\[//; s/\].*//; s/,/ /g' /tmp/log"#,
    },
    App {
        name: "FAISS",
        unit: "queries/s",
        tools: &[PYTHON],
        data: "index",
        without_data: "python3 cannot import faiss; install Debian's python3-faiss, or faiss-cpu",
        maps: true,
        script: "python3 vector_index.py search $data $rounds $seconds $CXLPOD_NODE",
    },
];

/// They have only the paper's access patterns, and need nothing installed.
pub const OURS: [App; 3] = [
    App {
        name: "file server (ours)",
        unit: "operations/s",
        data: "files",
        script: "repeat $workload file-server $data $seconds",
        ..PLAIN
    },
    App {
        name: "inference (ours)",
        unit: "tokens/s",
        data: "large",
        maps: true,
        script: "repeat $workload inference $data $seconds",
        ..PLAIN
    },
    App {
        name: "neighbour search (ours)",
        unit: "queries/s",
        data: "large",
        script: "repeat $workload neighbours $data $seconds",
        ..PLAIN
    },
];

impl App {
    /// Says why it cannot run, if it cannot.
    pub fn lack(&self, data: &Data) -> Option<String> {
        let has_data = data.store().join("apps").join(self.data).exists();
        Tool::lack(self.tools).or((!has_data).then(|| self.without_data.to_owned()))
    }
}

/// Gives each program that is installed about `bytes` of data.
pub fn fill(data: &Data, bytes: u64) -> io::Result<()> {
    let (folder, apps) = (data.folder(), data.store().join("apps"));
    fs::create_dir_all(apps.join("clients"))?;
    if let Some(model) = env::var_os(MODEL).filter(|name| !name.is_empty()) {
        copy_model(&PathBuf::from(model), &apps.join("model.gguf"))?;
    }
    data.make_file("apps/large", bytes)?;
    (0..bytes / FILE_BYTES)
        .try_for_each(|file| data.make_file(format!("apps/files/{file}"), FILE_BYTES))?;
    for (name, text) in FILES {
        fs::write(folder.join(name), text)?;
    }
    let command = |tool: Tool| {
        let mut command = Command::new(tool.find()?);
        command.current_dir(&folder);
        Some(command)
    };
    if let Some(mut db_bench) = command(DB_BENCH) {
        let entries = (bytes / ENTRY_BYTES).to_string();
        fs::write(folder.join("database.entries"), &entries)?;
        db_bench.args(["--benchmarks=fillseq,flush", "--flagfile=database.flags"]);
        db_bench.args(["--disable_wal", "--num", &entries, "--db"]);
        tools::run(db_bench.arg(apps.join("database")))?;
    }
    if let Some(mut python) = command(PYTHON) {
        python.args(["vector_index.py", "build"]);
        tools::run(python.arg(apps.join("index")).arg(bytes.to_string()))?;
    }
    Ok(())
}

fn copy_model(from: &Path, to: &Path) -> io::Result<()> {
    let refuse = |why: String| io::Error::other(format!("{MODEL}: {}: {why}", from.display()));
    let mut magic = Vec::new();
    let read = fs::File::open(from).and_then(|file| file.take(4).read_to_end(&mut magic));
    read.map_err(|error| refuse(error.to_string()))?;
    if magic != b"GGUF" {
        return Err(refuse("it is no GGUF file".to_owned()));
    }
    fs::copy(from, to).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_model_that_is_missing_or_of_another_format_is_refused_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let [model, copy] = ["model", "copy"].map(|name| folder.path().join(name));
        let refusal = || copy_model(&model, &copy).unwrap_err().to_string();
        assert!(refusal().contains("/model: No such file"), "{}", refusal());
        for text in ["", "GG", "{\"weights\": 1}"] {
            fs::write(&model, text).unwrap();
            assert!(refusal().ends_with("/model: it is no GGUF file"));
        }
        fs::write(&model, "GGUF and more").unwrap();
        copy_model(&model, &copy).unwrap();
        assert_eq!(fs::read(copy).unwrap(), b"GGUF and more");
    }
}

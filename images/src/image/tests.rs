use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde_json::json;
use sha2::{Digest, Sha256};
use tar::EntryType::{self, Char, Directory, Link, Regular, Symlink};
use tempfile::TempDir;

use crate::{Cache, Error, Image, child};

/// Each entry has its kind, its name, and its contents or target. No name is checked.
fn tar(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for &(kind, name, text) in entries {
        let mut header = tar::Header::new_gnu();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        let contents = if kind == Regular { text } else { "" };
        if kind == Symlink || kind == Link {
            header.set_link_name_literal(text).unwrap();
        }
        header.set_entry_type(kind);
        header.set_mode(if kind == Directory { 0o500 } else { 0o4755 });
        header.set_mtime(1234);
        header.set_size(contents.len() as u64);
        header.set_cksum();
        builder.append(&header, contents.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

struct Site(TempDir);

impl Site {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    fn output(&self, script: &str) -> Vec<u8> {
        let mut shell = child::plain("sh");
        let output = shell
            .current_dir(&self.0)
            .args(["-ec", script])
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        output.stdout
    }

    fn prepare(&self, name: impl AsRef<Path>) -> Result<Image, Error> {
        let cache = Cache::at(&self.0.path().join("Doe, Jo")).unwrap();
        Image::prepare(&cache, &self.0.path().join(name))
    }

    #[track_caller]
    fn refuses(&self, name: &str, cause: &str) {
        let message = self.prepare(name).unwrap_err().to_string();
        assert!(
            message.contains(name) && message.contains(cause),
            "{message}"
        );
    }

    /// Adds a blob to the layout `oci`, and returns its descriptor.
    fn blob(&self, bytes: impl AsRef<[u8]>) -> serde_json::Value {
        let digest = format!("{:x}", Sha256::digest(&bytes));
        self.write(&format!("oci/blobs/sha256/{digest}"), bytes);
        json!({ "digest": format!("sha256:{digest}") })
    }

    /// Adds an image whose one file is named after its `platform`, and returns its descriptor.
    fn image_for(&self, platform: &str) -> serde_json::Value {
        let words: Vec<_> = platform.split('/').collect();
        let config = json!({ "os": words[0], "architecture": words[1], "variant": words.get(2) });
        let layers = [self.blob(tar(&[(Regular, &words.join("-"), "")]))];
        let manifest = json!({ "config": self.blob(config.to_string()), "layers": layers });
        let mut descriptor = self.blob(manifest.to_string());
        descriptor["platform"] = config;
        descriptor
    }

    /// The files of the image that is chosen from an index of `entries`, or the refusal.
    fn chosen_from(&self, entries: &[&serde_json::Value]) -> String {
        self.output("rm -rf Doe*");
        self.write("oci/oci-layout", "{}");
        self.write(
            "oci/index.json",
            json!({ "manifests": entries }).to_string(),
        );
        self.prepare("oci")
            .map_or_else(|error| error.to_string(), |image| files(&image))
    }
}

fn files(image: &Image) -> String {
    let mut find = child::plain("sh");
    find.args(["-c", "find . -type f | LC_ALL=C sort | xargs"]);
    let listed = find.current_dir(&image.root).output().unwrap().stdout;
    String::from_utf8(listed).unwrap().trim().replace("./", "")
}

#[test]
fn every_compression_reads_the_same_and_every_truncation_is_refused() {
    let site = Site::new();
    let plain = tar(&[
        (Directory, "./", ""),
        (Directory, "./bin/", ""),
        (Regular, "./bin/a", "text"),
        (Link, "bin/b", "./bin/a"),
        (Char, "dev/null", ""),
    ]);
    site.write("plain", &plain);
    for program in ["cat", "gzip", "zstd", "xz", "bzip2"] {
        let packed = site.output(&format!("{program} < plain"));
        let image = site.prepare(site.write(program, &packed)).unwrap();
        assert_eq!(files(&image), "bin/a bin/b");
        let file = image.root.join("bin/b").metadata().unwrap();
        let found = (
            file.permissions().mode() & 0o7777,
            file.mtime(),
            file.nlink(),
        );
        assert_eq!(found, (0o755, 1234, 2));
        assert_eq!(site.prepare(program).unwrap().root, image.root);

        let cuts = match program {
            "cat" => vec![0, 100, 1024, 1538, plain.len() - 1024],
            _ => vec![packed.len() / 2, packed.len() - 1],
        };
        for cut in cuts {
            site.write("cut.tar", &packed[..cut]);
            site.refuses("cut.tar", "truncated");
        }
    }
    assert_eq!(site.output("ls Doe*/images | wc -l"), b"5\n");
    site.write("prose", "words ".repeat(500));
    site.refuses("prose", "not a tar");
}

#[test]
fn no_entry_reaches_outside_the_root() {
    let site = Site::new();
    let victim = site.write("outside/victim", "untouched");
    let [victim, outside] = [&victim, victim.parent().unwrap()].map(|it| it.to_str().unwrap());
    let contained = tar(&[
        (Symlink, "absolute", outside),
        (Regular, "absolute/victim", "x"),
        (Symlink, "relative", "../../../../../outside"),
        (Regular, "relative/new", "x"),
        (Symlink, "last", victim),
        (Regular, "last", "x"),
        (Symlink, "folder", outside),
        (Directory, "folder", ""),
        (Regular, victim, "x"),
    ]);
    let image = site.prepare(site.write("a.tar", contained)).unwrap();
    assert!(image.has("/relative/new".as_ref()) && image.has(victim.as_ref()));
    for (entries, cause) in [
        (
            &[(Regular, "../../../../../outside/new", "x")][..],
            "outside the image",
        ),
        (
            &[(Link, "a", "../../../../../outside/victim")],
            "outside the image",
        ),
        (&[(Link, "a", victim)], "No such file"),
        (
            &[(Symlink, "a", "a"), (Regular, "a/b", "")],
            "symbolic links",
        ),
    ] {
        site.write("b.tar", tar(entries));
        site.refuses("b.tar", cause);
    }
    let state = site.output("ls outside; cat outside/victim; stat -c %h outside/victim");
    assert_eq!(state, b"victim\nuntouched1\n");
}

#[test]
fn layers_apply_in_order_in_each_kind_of_container_image() {
    let site = Site::new();
    let file = |name| (Regular, name, "");
    let lower = tar(&["kept", "gone/a", "opaque/old", "opaque/deep/old", "turns/a"].map(file));
    let upper = [
        ".wh.gone",
        "opaque/deep/new",
        "opaque/.wh..wh..opq",
        "turns",
    ];
    site.write("docker/2/layer.tar", tar(&upper.map(file)));
    site.write("docker/1/layer.tar", &lower);
    let config = json!({ "architecture": "amd64", "config": { "Env": ["A=b=c"] } }).to_string();
    site.write("docker/c.json", &config);
    let manifest = json!([{ "Config": "c.json", "Layers": ["1/layer.tar", "2/layer.tar"] }]);
    site.write("docker/manifest.json", format!("\u{feff}{manifest}\r\n"));

    let layers = [
        site.blob(&lower),
        site.blob(site.output("gzip < docker/2/layer.tar")),
    ];
    let mut ours = site.blob(json!({ "config": site.blob(&config), "layers": layers }).to_string());
    ours["platform"] = json!({ "architecture": "amd64" });
    let other = json!({ "digest": "sha256:0", "platform": { "architecture": "arm64" } });
    let index = site.blob(json!({ "manifests": [other, ours] }).to_string());
    site.write(
        "oci/index.json",
        json!({ "manifests": [index] }).to_string(),
    );
    site.write("oci/oci-layout", "{}");
    site.output("tar -C oci -cf oci.tar .; tar -C docker -czf docker.tgz .");

    for name in ["oci", "oci.tar", "docker", "docker.tgz"] {
        let image = site.prepare(name).unwrap();
        assert_eq!(files(&image), "kept opaque/deep/new turns", "{name}");
        assert_eq!(image.environment, [("A".into(), "b=c".into())]);
    }

    site.output("rm -r Doe*");
    site.write("docker/2/layer.tar", tar(&[file(".wh...")]));
    site.refuses("docker", "outside the image");
    let blob = format!("oci/blobs/sha256/{:x}", Sha256::digest(&lower));
    site.write(&blob, tar(&[file("other")]));
    site.refuses("oci", "does not match its digest");
    site.write(&blob, &lower[..1024]);
    site.refuses("oci", "truncated");
}

#[test]
fn the_image_for_linux_on_amd64_is_chosen_from_an_index() {
    let site = Site::new();
    let [ours, newer, arm, windows, unknown] = [
        "linux/amd64",
        "linux/amd64/v3",
        "linux/arm64",
        "windows/amd64",
        "unknown/unknown",
    ]
    .map(|platform| site.image_for(platform));
    let bare = |image: &serde_json::Value| json!({ "digest": image["digest"] });
    let index = |image: &serde_json::Value| site.blob(json!({ "manifests": [image] }).to_string());
    let annotations = json!({ "vnd.docker.reference.type": "attestation-manifest" });
    let attestation = json!({ "digest": "sha256:0", "annotations": annotations });
    let mut empty = site.blob("{}");
    empty["mediaType"] = json!("application/vnd.oci.empty.v1+json");
    let signature = site.blob(json!({ "config": empty }).to_string());

    let cases: [&[_]; 8] = [
        &[&unknown, &arm, &ours],
        &[&windows, &ours],
        &[&newer, &ours],
        &[&attestation, &ours],
        &[&signature, &ours],
        &[&bare(&arm), &bare(&ours)],
        &[&index(&arm), &index(&index(&ours))],
        &[&ours, &index(&ours)],
    ];
    assert_eq!(cases.map(|it| site.chosen_from(it)), ["linux-amd64"; 8]);
    assert_eq!(site.chosen_from(&[&arm, &newer]), "linux-amd64-v3");

    let refusal = site.chosen_from(&[&windows, &index(&arm), &unknown, &attestation]);
    let has = "no image for linux/amd64, only for linux/arm64, windows/amd64";
    assert!(refusal.ends_with(has), "{refusal}");
    let refusal = site.chosen_from(&[&ours, &site.image_for("linux/amd64/v1")]);
    assert!(refusal.contains("2 images for linux/amd64"), "{refusal}");
}

#[test]
fn a_huge_header_is_refused_and_a_huge_file_is_not() {
    let site = Site::new();
    for (kind, name) in [(Regular, "file"), (EntryType::GNULongName, "name")] {
        let (mut builder, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
        let bytes = vec![b'a'; 17 << 20];
        header.set_entry_type(kind);
        header.set_mode(0o644);
        header.set_size(bytes.len() as u64);
        builder.append_data(&mut header, "a", &bytes[..]).unwrap();
        site.write(name, builder.into_inner().unwrap());
    }
    assert_eq!(files(&site.prepare("file").unwrap()), "a");
    site.refuses("name", "header has more than 16 MiB");
}

//! A directory of backups.
//!
//!   files/HASH        a data file, named by its BLAKE3 hash and shared by all backups that have it
//!   backups/N.json    a manifest, numbered from 1
//!
//! A manifest is written last, so a backup that was interrupted leaves only files, which the next one uses.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tempfile::NamedTempFile;

/// Version 2 adds enums, domains and columns of types that storage lacks, which a reader of 1 would take for text.
const FORMAT_VERSION: u64 = 3;

/// Describes one backup. The field names are part of the file format.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    /// When the backup was taken, by the clock of the machine that ran the command.
    pub created: String,
    pub tables: Vec<Table>,
    pub catalog: Value,
}

#[derive(Serialize, Deserialize)]
pub struct Table {
    pub id: u64,
    pub name: String,
    pub files: Vec<Entry>,
}

/// One data file of a table.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub kind: String,
    pub blake3: String,
    pub bytes: u64,
    pub rows: u64,
}

impl Manifest {
    pub fn files(&self) -> impl Iterator<Item = &Entry> {
        self.tables.iter().flat_map(|table| &table.files)
    }
}

/// A hash of the manifest that does not depend on the JSON's spacing or order of keys.
fn checksum(manifest: &Value) -> String {
    let mut sorted = manifest.clone();
    sorted.sort_all_objects();
    blake3::hash(sorted.to_string().as_bytes()).to_string()
}

pub struct Store {
    dir: PathBuf,
    _lock: File,
}

impl Store {
    pub fn create(dir: &Path) -> Result<Self> {
        // It holds all the data, and the users' password hashes.
        let create = |name| fs::DirBuilder::new().recursive(true).mode(0o700).create(dir.join(name));
        ["files", "backups"].into_iter().try_for_each(create).with_context(|| format!("cannot create {dir:?}"))?;
        File::open(dir)?.sync_all()?;
        Self::open(dir, true)
    }

    /// Locks the directory: exclusively if the caller `changes` it, otherwise shared with other readers.
    pub fn open(dir: &Path, changes: bool) -> Result<Self> {
        let lock = File::open(dir.join("backups")).with_context(|| format!("there are no backups in {dir:?}"))?;
        match if changes { lock.try_lock() } else { lock.try_lock_shared() } {
            Err(fs::TryLockError::WouldBlock) => bail!("another command is using {dir:?}; try again when it has ended"),
            // Some network file systems cannot lock a directory.
            _ => Ok(Self { dir: dir.into(), _lock: lock }),
        }
    }

    fn names(&self, of: &str) -> Result<Vec<String>> {
        let names = fs::read_dir(self.dir.join(of))?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        names.collect::<io::Result<_>>().with_context(|| format!("cannot list {:?}", self.dir.join(of)))
    }

    /// The backups' numbers, oldest first.
    pub fn numbers(&self) -> Result<BTreeSet<u64>> {
        Ok(self.names("backups")?.iter().filter_map(|name| name.strip_suffix(".json")?.parse().ok()).collect())
    }

    fn manifest_path(&self, number: u64) -> PathBuf {
        self.dir.join(format!("backups/{number}.json"))
    }

    pub fn manifest(&self, number: u64) -> Result<Manifest> {
        let path = self.manifest_path(number);
        let read = || {
            let mut whole: Value = serde_json::from_slice(&fs::read(&path)?).context("it is damaged")?;
            let version = whole["format"].as_u64().unwrap_or(0);
            ensure!(version <= FORMAT_VERSION, "it has format version {version}, and needs a later release");
            let stated = whole.as_object_mut().and_then(|members| members.remove("checksum"));
            ensure!(stated == Some(checksum(&whole).into()), "it is damaged: it fails its checksum");
            Ok(serde_json::from_value(whole)?)
        };
        read().with_context(|| format!("cannot read {path:?}"))
    }

    /// Completes a backup by writing its manifest durably. Returns the backup's number.
    pub fn add_manifest(&self, manifest: &Manifest) -> Result<u64> {
        let mut whole = serde_json::to_value(manifest)?;
        let number = self.numbers()?.last().map_or(1, |last| last + 1);
        whole["format"] = FORMAT_VERSION.into();
        whole["checksum"] = checksum(&whole).into();
        File::open(self.dir.join("files"))?.sync_all()?;
        let mut file = self.new_file()?;
        file.write_all(format!("{whole:#}\n").as_bytes()).and_then(|()| file.as_file().sync_all())?;
        file.persist_noclobber(self.manifest_path(number))?;
        File::open(self.dir.join("backups"))?.sync_all()?;
        Ok(number)
    }

    pub fn path(&self, hash: &blake3::Hash) -> PathBuf {
        self.dir.join("files").join(hash.to_string())
    }

    /// Fails unless the file with this hash exists and matches it.
    pub fn check(&self, hash: &blake3::Hash) -> Result<()> {
        let path = self.path(hash);
        let found = File::open(&path).and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
        ensure!(
            found.with_context(|| format!("cannot read {path:?}"))? == *hash,
            "{path:?} is damaged: it fails its hash"
        );
        Ok(())
    }

    /// The hashes of the undamaged files. Reads every file, so that no new backup depends on a damaged one.
    pub fn sound_files(&self) -> Result<Vec<blake3::Hash>> {
        Ok(self
            .names("files")?
            .iter()
            .filter_map(|name| name.parse().ok())
            .filter(|hash| self.check(hash).is_ok())
            .collect())
    }

    pub fn new_file(&self) -> Result<NamedTempFile> {
        NamedTempFile::new_in(self.dir.join("files")).with_context(|| format!("cannot write in {:?}", self.dir))
    }

    /// Deletes all but the newest `kept` backups, and files that none of those names. Returns the number of backups
    /// and of bytes deleted.
    pub fn prune(&self, kept: usize) -> Result<(usize, u64)> {
        let numbers = Vec::from_iter(self.numbers()?);
        let (going, staying) = numbers.split_at(numbers.len().saturating_sub(kept));
        let mut named = BTreeSet::new();
        for number in staying {
            for file in self.manifest(*number)?.files() {
                if named.insert(file.blake3.clone()) {
                    self.check(&file.blake3.parse()?)
                        .context("nothing was pruned, since a backup that would stay is not whole")?;
                }
            }
        }
        going.iter().try_for_each(|number| fs::remove_file(self.manifest_path(*number)))?;
        File::open(self.dir.join("backups"))?.sync_all()?;
        let is_ours = |name: &String| name.parse::<blake3::Hash>().is_ok() || name.starts_with(".tmp");
        let mut bytes = 0;
        for name in self.names("files")?.into_iter().filter(|name| is_ours(name) && !named.contains(name)) {
            let path = self.dir.join("files").join(name);
            bytes += path.metadata()?.len();
            fs::remove_file(&path).with_context(|| format!("cannot remove {path:?}"))?;
        }
        Ok((going.len(), bytes))
    }
}

//! `windrow certs`

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};

const DAY: Duration = Duration::from_secs(86_400);
const LIFETIME_DAYS: u32 = 3650;

#[derive(clap::Args)]
pub struct Options {
    /// Gets ca.pem and ca.key, unless it has them, and node.pem and node.key
    dir: PathBuf,
    /// Every name and address at which clients or other nodes reach a node. Loopback is always among them
    #[arg(value_name = "HOST", value_delimiter = ',')]
    hosts: Vec<String>,
    /// Replace node.pem and node.key, as for a new list of hosts
    #[arg(long)]
    renew: bool,
}

fn parameters(name: &str, hosts: Vec<String>) -> Result<CertificateParams> {
    let mut parameters =
        CertificateParams::new(hosts).context("a host must be a name or an IP address, without a port")?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    // Backdated, since other machines' clocks may be a little behind.
    parameters.not_before = (SystemTime::now() - DAY).into();
    parameters.not_after = (SystemTime::now() + LIFETIME_DAYS * DAY).into();
    Ok(parameters)
}

fn write(path: &Path, text: &str) -> Result<()> {
    let mode = if path.extension().is_some_and(|ending| ending == "key") { 0o600 } else { 0o644 };
    let file = fs::File::options().write(true).create(true).truncate(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes())).with_context(|| format!("cannot write {path:?}"))
}

pub fn run(Options { dir, hosts, renew }: &Options) -> Result<()> {
    let [ca_pem, ca_key, node_pem, node_key] = ["ca.pem", "ca.key", "node.pem", "node.key"].map(|name| dir.join(name));
    ensure!(
        *renew || !node_pem.exists() && !node_key.exists(),
        "{dir:?} has a node's certificate already; --renew replaces it"
    );
    let is_host = |host: &String| !host.contains([':', '/', ' ']) || host.parse::<std::net::IpAddr>().is_ok();
    ensure!(hosts.iter().all(is_host), "a host must be a name or an IP address, without a port");
    let loopback = ["localhost", "127.0.0.1", "::1"].map(String::from).into_iter().filter(|own| !hosts.contains(own));
    let mut node = parameters("Windrow node", hosts.iter().cloned().chain(loopback).collect())?;
    node.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    node.use_authority_key_identifier_extension = true;
    let mut authority = parameters("Windrow authority", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];

    fs::create_dir_all(dir).with_context(|| format!("cannot create {dir:?}"))?;
    let authority_key = if ca_pem.exists() || ca_key.exists() {
        let text =
            fs::read_to_string(&ca_key).with_context(|| format!("cannot read the authority's key, {ca_key:?}"))?;
        KeyPair::from_pem(&text).ok().with_context(|| format!("{ca_key:?} holds no private key in PEM"))?
    } else {
        let key = KeyPair::generate()?;
        write(&ca_key, &key.serialize_pem()).and_then(|()| write(&ca_pem, &authority.self_signed(&key)?.pem()))?;
        key
    };
    let key = KeyPair::generate()?;
    write(&node_key, &key.serialize_pem())?;
    write(&node_pem, &node.signed_by(&key, &Issuer::new(authority, authority_key))?.pem())?;
    println!("Give each node:   --tls-ca {ca_pem:?} --tls-cert {node_pem:?} --tls-key {node_key:?}");
    println!("Give each client: --tls-ca {ca_pem:?}\nKeep {ca_key:?} off the nodes; only this command needs it.");
    Ok(())
}

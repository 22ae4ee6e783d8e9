//! Ed25519 keys and signatures, in the files that OpenSSL also reads and writes.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use pem::{EncodeConfig, LineEnding, Pem};

use crate::input::text_file;

const PRIVATE: &str = "PRIVATE KEY";
const PUBLIC: &str = "PUBLIC KEY";
/// What comes before the key in an Ed25519 SubjectPublicKeyInfo (RFC 8410).
const PUBLIC_PREFIX: [u8; 12] =
    [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

fn create(path: &Path, mode: u32, label: &str, der: &[u8]) -> Result<()> {
    let text = pem::encode_config(
        &Pem::new(label, der),
        EncodeConfig::new().set_line_ending(LineEnding::LF),
    );
    let file = File::options().write(true).create_new(true).mode(mode).open(path);
    let written =
        file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
    written.with_context(|| format!("cannot create {}", path.display()))
}

/// Writes a new private key to `path`, and its public key beside it. It replaces no file.
pub fn generate(path: &Path) -> Result<PathBuf> {
    let pair = Ed25519KeyPair::generate()?;
    let public = path.with_added_extension("pub");
    create(path, 0o600, PRIVATE, pair.to_pkcs8v1()?.as_ref())?;
    let der = [&PUBLIC_PREFIX, pair.public_key().as_ref()].concat();
    create(&public, 0o644, PUBLIC, &der).inspect_err(|_| _ = fs::remove_file(path))?;
    Ok(public)
}

fn read_pem(path: &Path, label: &str) -> Result<Vec<u8>> {
    let pem = pem::parse(text_file::read(path)?);
    let pem = pem.map_err(|_| {
        anyhow!("{} is not PEM: `berth function keygen` makes keys", path.display())
    })?;
    ensure!(
        pem.tag() == label,
        "{} holds a {}, and this needs a {label}",
        path.display(),
        pem.tag()
    );
    Ok(pem.into_contents())
}

pub fn sign(key: &Path, code: &[u8]) -> Result<Vec<u8>> {
    let pair = Ed25519KeyPair::from_pkcs8(&read_pem(key, PRIVATE)?);
    let pair = pair.map_err(|_| anyhow!("{} is not an Ed25519 key", key.display()))?;
    Ok(pair.sign(code).as_ref().to_vec())
}

pub fn read_public_key(path: &Path) -> Result<[u8; 32]> {
    let der = read_pem(path, PUBLIC)?;
    let key = der.strip_prefix(&PUBLIC_PREFIX).and_then(|key| key.try_into().ok());
    key.with_context(|| format!("{} is not an Ed25519 key", path.display()))
}

/// Reads 64 bytes, as they are or in hexadecimal.
pub fn read_signature(path: &Path) -> Result<[u8; 64]> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(4096).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    let from_hex = |bytes| {
        let digits: String = text_file::decode(bytes).ok()?.split_whitespace().collect();
        hex::decode(&digits).ok()?.try_into().ok()
    };
    let signature = bytes.try_into().map_or_else(from_hex, Some);
    signature.with_context(|| {
        format!(
            "{} is not a signature: that is 64 bytes, or 128 hexadecimal digits",
            path.display()
        )
    })
}

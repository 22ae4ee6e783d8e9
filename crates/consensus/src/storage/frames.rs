//! The format of every file that this crate writes itself: an 8-byte magic, a version byte, then
//! frames of length (u32, little-endian), CRC32C (likewise) and CBOR.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::path::{Path, PathBuf};

use berth_buffer::crc32c;
use minicbor::{Decode, Encode};

use crate::error::invalid;
use crate::storage::record::{FORMAT_VERSION, check_version, encode_into};

#[derive(Clone, Copy)]
pub(crate) struct Format {
    pub name: &'static str,
    pub magic: &'static [u8; 8],
}

/// Writes a file under a temporary name until it is published.
pub(crate) struct Writer {
    file: File,
    path: PathBuf,
    buffer: Vec<u8>,
}

impl Writer {
    pub fn create(path: &Path, format: Format) -> io::Result<Self> {
        let mut file = File::create(temporary_path(path))?;
        file.write_all(&[&format.magic[..], &[FORMAT_VERSION]].concat())?;
        Ok(Self { file, path: path.to_owned(), buffer: Vec::new() })
    }

    /// Adds a frame, and returns its size.
    pub fn append(&mut self, value: &impl Encode<()>) -> io::Result<usize> {
        self.buffer.clear();
        self.buffer.resize(8, 0);
        encode_into(&mut self.buffer, value)?;
        let (head, body) = self.buffer.split_at_mut(8);
        head[..4].copy_from_slice(&u32::try_from(body.len()).map_err(invalid)?.to_le_bytes());
        head[4..].copy_from_slice(&crc32c(body).to_le_bytes());
        berth_world::claim_space(&self.path, self.buffer.len())?;
        self.file.write_all(&self.buffer)?;
        Ok(self.buffer.len())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Gives the file its name. This outlasts the process, but not the host.
    pub fn publish(&self) -> io::Result<()> {
        fs::rename(temporary_path(&self.path), &self.path)
    }

    pub fn publish_durably(self) -> io::Result<()> {
        publish_durably(&self.file, &self.path)
    }
}

/// The name of the file that will become `path`.
pub(crate) fn temporary_path(path: &Path) -> PathBuf {
    path.with_extension("tmp")
}

/// Renames the temporary file of `path`, open as `file`, so that a power cut leaves all of it or
/// the old.
pub(crate) fn publish_durably(file: &File, path: &Path) -> io::Result<()> {
    berth_world::sync_file(file)?;
    fs::rename(temporary_path(path), path)?;
    sync_parent(path)
}

pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

pub(crate) fn open_if_present(path: &Path) -> io::Result<Option<File>> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

pub(crate) struct Reader<'a> {
    input: BufReader<&'a File>,
    name: &'static str,
    unread_bytes: u64,
}

impl<'a> Reader<'a> {
    pub fn open(mut file: &'a File, format: Format) -> io::Result<Self> {
        file.rewind()?;
        let unread_bytes = file.metadata()?.len();
        let mut reader = Self { input: BufReader::new(file), name: format.name, unread_bytes };
        if reader.bytes(8)? != format.magic {
            return Err(reader.damaged("it does not start with its magic"));
        }
        check_version(format.name, reader.bytes(1)?[0])?;
        Ok(reader)
    }

    pub fn at_end(&mut self) -> io::Result<bool> {
        Ok(self.input.fill_buf()?.is_empty())
    }

    pub fn frame<T: for<'b> Decode<'b, ()>>(&mut self) -> io::Result<T> {
        let length = self.word()?;
        let crc = self.word()?;
        let body = self.bytes(length)?;
        if crc32c(&body) != crc {
            return Err(self.damaged("a checksum does not match"));
        }
        minicbor::decode(&body).map_err(|error| self.damaged(&error.to_string()))
    }

    pub fn damaged(&self, how: &str) -> io::Error {
        invalid(format_args!("the {} is damaged: {how}", self.name))
    }

    fn word(&mut self) -> io::Result<u32> {
        let bytes = self.bytes(4)?;
        Ok(u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]))
    }

    fn bytes(&mut self, length: u32) -> io::Result<Vec<u8>> {
        let rest = self.unread_bytes.checked_sub(length.into());
        self.unread_bytes = rest.ok_or_else(|| self.damaged("it is cut short"))?;
        let mut bytes = vec![0; length as usize];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

/// Durably replaces a file of one frame.
pub(crate) fn save(path: &Path, format: Format, value: &impl Encode<()>) -> io::Result<()> {
    let mut writer = Writer::create(path, format)?;
    writer.append(value)?;
    writer.publish_durably()
}

/// Reads a file of one frame.
pub(crate) fn load<T: for<'b> Decode<'b, ()>>(
    path: &Path,
    format: Format,
) -> io::Result<Option<T>> {
    open_if_present(path)?.map(|file| Reader::open(&file, format)?.frame()).transpose()
}

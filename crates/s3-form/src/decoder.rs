//! Reads a form's body in order: its fields, its file, and whatever follows that.

use bytes::{Buf, Bytes};

use crate::FIELDS_MAX_BYTES;
use crate::delimiter::{Splitter, Token};
use crate::error::{Error, Result};
use crate::fields::Fields;
use crate::head::{self, Head};
use crate::parameters::Parameters;

/// This follows the last delimiter.
const CLOSE: &[u8] = b"--";

/// Where in the body the decoder is.
enum At {
    Preamble,
    /// In a part's head, which has these bytes so far.
    Head(Vec<u8>),
    Field {
        name: String,
        value: Vec<u8>,
    },
    File,
    LateField,
    Epilogue,
}

/// Takes a form's body as it arrives. It holds at most [`FIELDS_MAX_BYTES`] of it.
pub struct Decoder {
    splitter: Splitter,
    at: At,
    /// What the splitter has given beyond the end of a head.
    unread: Bytes,
    /// What has been read beside the file's bytes.
    other_bytes: usize,
    fields: Fields,
    has_met_file: bool,
    late_names: Vec<String>,
}

impl Decoder {
    /// `content_type` is the request's, and has the boundary.
    pub fn new(content_type: &str) -> Result<Self> {
        let parameters = Parameters::parse(content_type)?;
        let Some(boundary) = parameters.get("boundary") else {
            return Err(Error::Malformed(
                "Content-Type has no boundary: leave that header to the browser or the library",
            ));
        };
        Ok(Self {
            splitter: Splitter::new(boundary)?,
            at: At::Preamble,
            unread: Bytes::new(),
            other_bytes: 0,
            fields: Fields::default(),
            has_met_file: false,
            late_names: Vec::new(),
        })
    }

    /// The most that a body can have beside the file's bytes.
    pub fn other_max_bytes(&self) -> usize {
        FIELDS_MAX_BYTES + self.splitter.delimiter_bytes()
    }

    /// The most bytes of the file that have been taken from the input, and are not yet given.
    pub fn held_bytes(&self) -> usize {
        self.unread.len() + self.splitter.delimiter_bytes()
    }

    /// Reads up to the start of the file, and then gives the fields. Until then it uses up all of
    /// `input`.
    pub fn take_fields(&mut self, input: &mut Bytes) -> Result<Option<Fields>> {
        while !self.has_met_file {
            let Some(token) = self.next_token(input) else { return Ok(None) };
            self.read_other(token)?;
        }
        Ok(Some(std::mem::take(&mut self.fields)))
    }

    /// Gives the file's next bytes, which are never empty. If there are none, all of `input` is used
    /// up. Call it once the fields have been taken.
    pub fn take_file(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        while let Some(token) = self.next_token(input) {
            match (&self.at, token) {
                (At::File, Token::Data(data)) => return Ok(Some(data)),
                (_, token) => self.read_other(token)?,
            }
        }
        Ok(None)
    }

    /// Checks that the body has ended properly, and gives the names of the fields after the file.
    pub fn finish(self) -> Result<Vec<String>> {
        match self.at {
            At::Epilogue => Ok(self.late_names),
            _ => Err(Error::Malformed("the body ends before its last boundary")),
        }
    }

    fn next_token(&mut self, input: &mut Bytes) -> Option<Token> {
        if self.unread.is_empty() {
            self.splitter.take(input)
        } else {
            Some(Token::Data(std::mem::take(&mut self.unread)))
        }
    }

    fn read_other(&mut self, token: Token) -> Result<()> {
        match (&mut self.at, token) {
            (At::Head(head), Token::Data(mut data)) => {
                let mut head = std::mem::take(head);
                // The file's bytes may follow the head's, and must not be counted.
                while !data.is_empty() && head != CLOSE && !head.ends_with(head::END) {
                    self.count(1)?;
                    head.push(data.get_u8());
                }
                self.unread = data;
                self.at = self.after_head(head)?;
            }
            (_, Token::Data(data)) => {
                self.count(data.len())?;
                if let At::Field { value, .. } = &mut self.at {
                    value.extend_from_slice(&data);
                }
            }
            (_, Token::Delimiter) => {
                self.count(self.splitter.delimiter_bytes())?;
                self.end_part()?;
            }
        }
        Ok(())
    }

    fn count(&mut self, bytes: usize) -> Result<()> {
        self.other_bytes += bytes;
        if self.other_bytes > self.other_max_bytes() { Err(Error::TooLong) } else { Ok(()) }
    }

    /// Where the decoder is, with these bytes read since a delimiter.
    fn after_head(&mut self, bytes: Vec<u8>) -> Result<At> {
        if bytes == CLOSE {
            return if self.has_met_file { Ok(At::Epilogue) } else { Err(Error::NotOneFile) };
        }
        if !bytes.ends_with(head::END) {
            return Ok(At::Head(bytes));
        }
        let Head { name, filename } = Head::parse(&bytes)?;
        match (name.as_str(), self.has_met_file) {
            ("file", true) => Err(Error::NotOneFile),
            ("file", false) => {
                self.fields.insert_filename(&filename)?;
                self.has_met_file = true;
                Ok(At::File)
            }
            (_, true) => {
                self.late_names.push(name);
                Ok(At::LateField)
            }
            (_, false) => Ok(At::Field { name, value: Vec::new() }),
        }
    }

    fn end_part(&mut self) -> Result<()> {
        match std::mem::replace(&mut self.at, At::Head(Vec::new())) {
            At::Preamble | At::File | At::LateField => Ok(()),
            At::Field { name, value } => self.fields.add(name, value),
            At::Head(_) => Err(Error::Malformed("a part has no empty line after its headers")),
            At::Epilogue => Err(Error::Malformed("a part follows the last boundary")),
        }
    }
}

use bytes::Bytes;

use crate::{Decoder, Error, FIELDS_MAX_BYTES, Fields};

const CONTENT_TYPE: &str = "multipart/form-data; boundary=edge";
const FILE_HEAD: &str = "Content-Disposition: form-data; name=\"file\"; filename=\"a.txt\"";

#[derive(Debug)]
struct Form {
    fields: Fields,
    file: Vec<u8>,
    late_names: Vec<String>,
}

fn decode(body: &[u8], frame_bytes: usize) -> Result<Form, Error> {
    let mut decoder = Decoder::new(CONTENT_TYPE)?;
    let mut fields = None;
    let mut file = Vec::new();
    for mut frame in body.chunks(frame_bytes).map(Bytes::copy_from_slice) {
        if fields.is_none() {
            fields = decoder.take_fields(&mut frame)?;
        }
        while fields.is_some()
            && let Some(bytes) = decoder.take_file(&mut frame)?
        {
            assert!(!bytes.is_empty());
            file.extend(bytes);
        }
        assert!(frame.is_empty());
    }
    let late_names = decoder.finish()?;
    Ok(Form { fields: fields.unwrap(), file, late_names })
}

fn part(head: &str, value: &str) -> String {
    format!("--edge\r\n{head}\r\n\r\n{value}\r\n")
}

fn field(name: &str, value: &str) -> String {
    part(&format!("Content-Disposition: form-data; name=\"{name}\""), value)
}

fn body(parts: &[String]) -> Vec<u8> {
    (parts.concat() + "--edge--\r\n").into_bytes()
}

fn whole(parts: &[String]) -> Result<Form, Error> {
    decode(&body(parts), usize::MAX)
}

#[test]
fn a_form_reads_the_same_wherever_the_network_cuts_it() {
    for file in ["", "\r", "\r\n", "\r\r\n--edg\r\n-\r\n--edg", "x--edge\n--edge\r\n\r\n"] {
        let parts = [
            field("Key", "é/${filename}"),
            field("blank", ""),
            part(FILE_HEAD, file),
            field("submit", "Go"),
        ];
        let body = body(&parts);
        for frame_bytes in 1..=body.len() {
            let form = decode(&body, frame_bytes).unwrap();
            assert_eq!(Vec::from_iter(form.fields.iter()), [("blank", ""), ("key", "é/a.txt")]);
            assert_eq!(form.file, file.as_bytes(), "in frames of {frame_bytes}");
            assert_eq!(form.late_names, ["submit"]);
        }
    }
}

#[test]
fn a_body_that_is_cut_short_is_refused() {
    let body = body(&[field("key", "k"), part(FILE_HEAD, "bytes")]);
    let needed_bytes = body.len() - "\r\n".len();
    for end in 0..needed_bytes {
        assert!(matches!(decode(&body[..end], 7), Err(Error::Malformed(_))), "{end}");
    }
    assert_eq!(decode(&body[..needed_bytes], 7).unwrap().file, b"bytes");
}

#[test]
fn a_files_name_is_found_however_its_client_spells_it() {
    for (parameters, filename) in [
        ("name=file; filename=a.txt", "a.txt"),
        (r#"filename="a; name=b.txt";NAME="File""#, "a; name=b.txt"),
        (r#"name="file"; filename="C:\Users\me\naïve.txt""#, "naïve.txt"),
        (r#"name="file"; filename="../../say \"hi\".txt""#, "say \"hi\".txt"),
        ("name=file; filename=\"=?utf-8?B?w6k=?=\"; filename*=utf-8''%C3%A9", "é"),
        ("name=file; filename=\"${filename}\"", "${filename}"),
        ("name=file", ""),
    ] {
        let head = format!("content-type: a/b\r\ncontent-disposition: form-data; {parameters}");
        let form = whole(&["a preamble\r\n".into(), field("key", "${filename}"), part(&head, "")]);
        assert_eq!(form.unwrap().fields.get("key"), Some(filename), "{parameters}");
    }
}

#[test]
fn what_is_ambiguous_is_refused() {
    let file = || part(FILE_HEAD, "bytes");
    assert_eq!(whole(&[field("key", "k")]).unwrap_err(), Error::NotOneFile);
    assert_eq!(whole(&[file(), file()]).unwrap_err(), Error::NotOneFile);
    let twice = whole(&[field("key", "a"), field("KEY", "b"), file()]);
    assert_eq!(twice.unwrap_err().to_string(), "the field key is given twice");
    let encoded =
        whole(&[part(&format!("{FILE_HEAD}\r\nContent-Transfer-Encoding: base64"), "AA==")]);
    assert!(matches!(encoded, Err(Error::BadField { .. })));
    for file in ["a\r\n--edges\r\n\r\n", "a\r\n--edge--\r\nb"] {
        assert!(matches!(whole(&[part(FILE_HEAD, file)]), Err(Error::Malformed(_))), "{file:?}");
    }
    assert!(matches!(Decoder::new("multipart/form-data"), Err(Error::Malformed(_))));
}

#[test]
fn only_the_file_may_be_long() {
    let long = "x".repeat(10 * FIELDS_MAX_BYTES);
    let with_field = |len: usize| whole(&[field("a", &long[..len]), part(FILE_HEAD, &long)]);
    let framing_bytes = body(&[field("a", ""), part(FILE_HEAD, "")]).len() - "\r\n--edge".len();
    assert_eq!(with_field(FIELDS_MAX_BYTES - framing_bytes).unwrap().file.len(), long.len());
    assert_eq!(with_field(FIELDS_MAX_BYTES - framing_bytes + 1).unwrap_err(), Error::TooLong);

    let named = part(&FILE_HEAD.replace("a.txt", &long[..1000]), "");
    for parts in [
        vec![long.clone()],
        vec![part(&long, "")],
        vec![part(FILE_HEAD, ""), field("late", &long)],
        vec![part(FILE_HEAD, ""), format!("--edge--{long}")],
        vec![field("key", &"${filename}".repeat(100)), named],
    ] {
        assert_eq!(whole(&parts).unwrap_err(), Error::TooLong);
    }
}

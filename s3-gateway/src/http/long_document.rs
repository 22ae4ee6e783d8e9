//! An XML answer with many entries. It is written in slices, between which other requests run.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use s3s::xml::{SerResult, SerializeContent};

use super::answer::{Answer, AnswerExt, DECLARATION};
use super::xml::{self, NAMESPACE, Writer};

const SLICE_BYTES: usize = 32 << 10;

pub struct LongDocument {
    /// The elements that are open, with the root first.
    open: Vec<&'static str>,
    written: Slices,
    slice: Vec<u8>,
}

#[derive(Default)]
struct Slices {
    slices: VecDeque<Bytes>,
    len: u64,
}

impl LongDocument {
    /// Starts a document whose root has the elements of `fields`, and then those that are added.
    pub fn new(root: &'static str, fields: &impl SerializeContent) -> Self {
        let mut slice = DECLARATION.to_vec();
        slice.extend(format!(r#"<{root} xmlns="{NAMESPACE}">"#).as_bytes());
        xml::append(&mut slice, |xml| fields.serialize_content(xml));
        Self { open: vec![root], written: Slices::default(), slice }
    }

    /// Opens an element that holds all further entries.
    pub fn enter(&mut self, name: &'static str) {
        self.slice.extend(format!("<{name}>").as_bytes());
        self.open.push(name);
    }

    pub async fn add(&mut self, name: &str, entry: impl SerializeContent) {
        self.add_with(name, |xml| entry.serialize_content(xml)).await;
    }

    /// As [`add`](Self::add), for what s3s has no type for.
    pub async fn add_with(&mut self, name: &str, content: impl FnOnce(&mut Writer) -> SerResult) {
        xml::append(&mut self.slice, |xml| xml.element(name, content));
        if self.slice.len() >= SLICE_BYTES {
            self.end_slice();
            tokio::task::yield_now().await;
        }
    }

    pub fn finish(mut self) -> Answer {
        while let Some(name) = self.open.pop() {
            self.slice.extend(format!("</{name}>").as_bytes());
        }
        self.end_slice();
        Answer::new(self.written.boxed_unsync()).with("content-type", "application/xml")
    }

    /// The slice is copied, so that it takes no more memory than its length.
    fn end_slice(&mut self) {
        self.written.len += self.slice.len() as u64;
        self.written.slices.push_back(Bytes::copy_from_slice(&self.slice));
        self.slice.clear();
    }
}

impl Body for Slices {
    type Data = Bytes;
    type Error = berth_client::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<berth_client::Result<Frame<Bytes>>>> {
        let slice = self.slices.pop_front();
        self.len -= slice.as_ref().map_or(0, Bytes::len) as u64;
        Poll::Ready(slice.map(|slice| Ok(Frame::data(slice))))
    }

    fn is_end_stream(&self) -> bool {
        self.slices.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.len)
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;
    use s3s::dto::{ListObjectsOutput, Object};

    use super::*;
    use crate::http::answer;

    #[tokio::test]
    async fn a_long_listing_yields_after_each_slice_and_is_the_same_as_one_written_at_once() {
        let key = "\r\u{1f}<".repeat(300);
        let objects = vec![Object { key: Some(key), ..Default::default() }; 1000];
        let fields = ListObjectsOutput { name: Some("b".into()), ..Default::default() };
        let mut writing = pin!(async {
            let mut document = LongDocument::new("ListBucketResult", &fields);
            for object in &objects {
                document.add("Contents", object.clone()).await;
            }
            document.finish()
        });
        let mut polls = 1;
        let sliced = loop {
            match writing.as_mut().now_or_never() {
                Some(answer) => break answer.into_body(),
                None => polls += 1,
            }
        };
        let len = sliced.size_hint().exact().unwrap() as usize;
        assert!(len / polls < SLICE_BYTES + 5000, "{len} bytes in {polls} polls");

        let whole = ListObjectsOutput { contents: Some(objects.clone()), ..fields.clone() };
        let whole = answer::xml(&whole).unwrap().into_body().collect().await.unwrap().to_bytes();
        assert!(sliced.collect().await.unwrap().to_bytes() == whole && whole.len() == len);
        assert!(str::from_utf8(&whole).unwrap().contains("<Key>&#xd;&#x1f;&lt;"));
    }
}

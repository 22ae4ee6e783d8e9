//! The steps that write, copy and delete objects and tables.

use berth_protocol::metadata::change::PartCopy;
use berth_protocol::write::RowSplice;
use berth_types::table::{Schema, TableLayout};

use super::*;
use crate::tests::history::copied_parts::Upload;
use crate::tests::tables::group;

/// Each row group has one record of this size.
const ROW_BYTES: usize = 8;

impl Run {
    fn bytes_of_len(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.rng.random_range(1..=u8::MAX)).collect()
    }

    /// Half the time part of a piece, and otherwise up to more pieces than an inline map has.
    fn any_bytes(&mut self) -> Vec<u8> {
        let max_len: usize = self.any(&[6, 50]);
        let len = self.rng.random_range(1..max_len);
        self.bytes_of_len(len)
    }

    pub fn any_object(
        &mut self,
        locker: &str,
        is_wanted: fn(&Data) -> bool,
    ) -> Option<(String, Data)> {
        let objects = self.model[locker].now.objects.clone();
        self.pick(objects.into_iter().filter(|(_, data)| is_wanted(data)))
    }

    pub fn put(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        let bytes = self.any_bytes();
        self.world.put_in(locker, name, &bytes).unwrap();
        self.model(locker).replace(name, Some(Data::plain(bytes)));
        true
    }

    pub fn put_long(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        let bytes = self.bytes_of_len(2 * LONG.len());
        let pieces = self.world.store_for(locker, &bytes, 2);
        self.world.commit_to(subject_in(locker, name), pieces).unwrap();
        self.model(locker).replace(name, Some(Data::plain(bytes)));
        true
    }

    /// Its parts are put or copied. It has had its effect if it was completed with a copied one.
    pub fn upload(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        let mut upload = Upload::begin(&mut self.world, locker, name);
        let mut all = Vec::new();
        let mut has_copied = false;
        for _ in 0..self.rng.random_range(1..4) {
            let copied = self.copy_part(&mut upload);
            has_copied |= copied.is_some();
            all.extend(copied.unwrap_or_else(|| {
                let bytes = self.any_bytes();
                upload.put(&mut self.world, &bytes);
                bytes
            }));
        }
        if self.rng.random_bool(0.15) {
            upload.abort(&mut self.world);
            return false;
        }
        upload.complete(&mut self.world);
        self.model(locker).replace(name, Some(Data::plain(all)));
        has_copied
    }

    /// Gives the bytes of the part, unless there was no source or the copy was left unfinished.
    fn copy_part(&mut self, upload: &mut Upload) -> Option<Vec<u8>> {
        let from = self.any_usable_locker();
        let (view, source, data) = self.any_source(from)?;
        let Data { bytes, is_table, .. } = data?;
        let start = self.rng.random_range(0..=bytes.len());
        let end = self.rng.random_range(start..=bytes.len());
        let mut copy = upload.to_copy(&mut self.world, (&view, &source), start as u64..end as u64);
        if is_table || self.world.open_in(&view, &source).unwrap().0.tier.is_some() {
            assert_eq!(self.world.change(copy.into()), Ok(PartCopy::Unlike));
            return None;
        }
        while !upload.step(&mut self.world, &mut copy).unwrap() {
            if self.rng.random_bool(0.1) {
                return None;
            }
        }
        Some(bytes[start..end].to_vec())
    }

    fn store_rows(&mut self, locker: &str, rows: usize) -> (Vec<u8>, Vec<Written>) {
        let bytes = self.bytes_of_len(rows * ROW_BYTES);
        let mut pieces = self.world.store_for(locker, &bytes, ROW_BYTES);
        pieces.iter_mut().for_each(|piece| piece.group = Some(group(1, ROW_BYTES as u32).into()));
        (bytes, pieces)
    }

    pub fn put_table(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        let rows = self.any(&[1, 2, 3, 3, 3, LONG.len()]);
        let (bytes, pieces) = self.store_rows(locker, rows);
        let put = change::Put {
            subject: subject_in(locker, name),
            draft: None,
            pieces,
            attributes: Attributes::new(),
            s3: None,
            schema: Some(Box::new(Schema { layout: TableLayout::Csm, fields: Vec::new() })),
        };
        self.world.change::<ObjectInfo>(put.into()).unwrap();
        self.model(locker).replace(name, Some(Data { bytes, is_table: true, mark: None }));
        true
    }

    /// Updates a record, or appends one.
    pub fn splice_rows(&mut self, locker: &str) -> bool {
        let Some((name, mut data)) = self.any_object(locker, |data| data.is_table) else {
            return false;
        };
        let updates: bool = self.rng.random();
        let row = self.rng.random_range(0..data.bytes.len() / ROW_BYTES);
        let start = row * ROW_BYTES;
        let found = self.world.locate(locker, &name, start as u64..start as u64 + 1, None);
        let Ok(Lookup::Found(found)) = found else { panic!("the table cannot be read") };
        let replaces = updates.then(|| (row as u64, vec![found.extents[0].piece.id]));
        let splice = RowSplice { table: found.point.extent_map, replaces, updates };
        let (bytes, pieces) = self.store_rows(locker, 1);
        let change = change::SpliceRows { subject: subject_in(locker, &name), splice, pieces };
        if self.with_retries::<ObjectInfo>(change.into()).is_none() {
            return false;
        }
        if updates {
            data.bytes[start..][..ROW_BYTES].copy_from_slice(&bytes);
        } else {
            data.bytes.extend(bytes);
        }
        self.note_write(locker, &name, data, updates);
        true
    }

    fn note_write(&mut self, locker: &str, name: &str, data: Data, destroys: bool) {
        let now_ms = self.world.unix_ms;
        match destroys {
            true => self.model(locker).replace(name, Some(data)),
            false => self.model(locker).extend(name, data, now_ms),
        }
    }

    fn splice(&mut self, locker: &str, name: &str, is_append: bool) -> bool {
        let mut data = self.model[locker].now.objects.get(name).cloned().unwrap_or_default();
        if data.is_table {
            return false;
        }
        let size = data.bytes.len();
        let start = if is_append { size } else { self.rng.random_range(0..size + 5) };
        let bytes = self.any_bytes();
        let splice = change::Splice {
            subject: subject_in(locker, name),
            offset: (!is_append).then_some(start as u64),
            pieces: self.world.store_for(locker, &bytes, 8),
        };
        if self.with_retries::<(u64, ObjectInfo)>(splice.into()).is_none() {
            return false;
        }
        data.bytes.resize(size.max(start + bytes.len()), 0);
        data.bytes[start..][..bytes.len()].copy_from_slice(&bytes);
        self.note_write(locker, name, data, start < size);
        true
    }

    pub fn append(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        self.splice(locker, name, true)
    }

    pub fn write_at_offset(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        self.splice(locker, name, false)
    }

    pub fn write_to_long(&mut self, locker: &str) -> bool {
        let long = self.any_object(locker, |data| data.bytes.len() >= 2 * LONG.len());
        let is_append = self.rng.random();
        long.is_some_and(|(name, _)| self.splice(locker, &name, is_append))
    }

    pub fn truncate(&mut self, locker: &str) -> bool {
        let Some((name, mut data)) = self.any_object(locker, |data| !data.is_table) else {
            return false;
        };
        let size = self.rng.random_range(0..data.bytes.len() + 10).saturating_sub(3);
        let truncate = change::Truncate { subject: subject_in(locker, &name), size: size as u64 };
        if self.with_retries::<ObjectInfo>(truncate.into()).is_none() {
            return false;
        }
        let shrinks = size < data.bytes.len();
        data.bytes.resize(size, 0);
        self.note_write(locker, &name, data, shrinks);
        true
    }

    pub fn mark_object(&mut self, locker: &str) -> bool {
        let Some((name, data)) = self.any_object(locker, |_| true) else { return false };
        let mark = self.rng.random();
        self.world.set_attribute(locker, &name, mark).unwrap();
        self.model(locker).amend(&name, Data { mark: Some(mark), ..data });
        true
    }

    pub fn mark_locker(&mut self, locker: &str) -> bool {
        let mark = self.rng.random();
        self.world.mark(Target::Locker(locker.into()), mark).unwrap();
        self.model(locker).now.mark = Some(mark);
        true
    }

    pub fn delete(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        let is_deleted = self.world.delete_in(locker, name).is_ok();
        assert_eq!(is_deleted, self.model[locker].now.objects.contains_key(name));
        if is_deleted {
            self.model(locker).replace(name, None);
        }
        is_deleted
    }

    /// A view and a name in it, with what is there: in the present, a snapshot or a version.
    fn any_source(&mut self, locker: &str) -> Option<(String, String, Option<Data>)> {
        let name = self.any(&NAMES);
        match self.rng.random_range(0..3) {
            0 => Some((
                locker.into(),
                name.into(),
                self.model[locker].now.objects.get(name).cloned(),
            )),
            1 => {
                let snapshot = self.any_snapshot(locker)?;
                let data = self.model[locker].snapshots[&snapshot].objects.get(name).cloned();
                Some((format!("{locker}@{snapshot}"), name.into(), data))
            }
            _ => {
                let (name, index, id) = self.any_version(locker)?;
                let data = self.model[locker].versions[&name][index].data.clone();
                Some((at(locker, id), name, data))
            }
        }
    }

    pub fn copy(&mut self, locker: &str) -> bool {
        let from = self.any_usable_locker();
        let Some((view, source, data)) = self.any_source(from) else { return false };
        let name = self.any(&NAMES);
        let outcome = self.world.copy((&view, &source), (locker, name));
        if data.is_none() {
            assert_eq!(refusal(outcome), ErrorKind::NotFound);
            return false;
        }
        assert!(outcome.unwrap().is_some());
        self.model(locker).replace(name, data);
        true
    }

    pub fn move_object(&mut self, locker: &str) -> bool {
        let from = self.any_usable_locker();
        let Some((source, data)) = self.any_object(from, |_| true) else { return false };
        let name = self.any(&NAMES);
        let outcome = self.world.move_object((from, &source), (locker, name));
        if from == locker && source == name {
            assert_eq!(refusal(outcome), ErrorKind::Invalid);
            return false;
        }
        assert!(outcome.unwrap().is_some());
        if from == locker {
            for members in self.model(locker).now.lists.values_mut() {
                members.retain(|member| member != name);
                members
                    .iter_mut()
                    .filter(|member| **member == source)
                    .for_each(|it| *it = name.into());
            }
        }
        self.model(from).replace(&source, None);
        self.model(locker).replace(name, Some(data));
        true
    }
}

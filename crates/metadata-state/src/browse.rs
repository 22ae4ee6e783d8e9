//! Listings that roll names up at a delimiter. A rolled-up name costs one seek, however many it stands for.

use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::limits::{NAME_MAX_BYTES, PAGE_MAX_ITEMS, check_count};
use berth_types::object::ObjectInfo;
use berth_types::s3::{Browse, Browsed, UploadInfo};

use super::access::{Caller, LOOKERS};
use super::store::Key;
use super::{State, table};

/// No UTF-8 holds this byte, so a name and then it sorts after all that start with the name.
const PAST: u8 = u8::MAX;

fn rolled_up<'a>(browse: &Browse, name: &'a str) -> Option<&'a str> {
    let rest = name.strip_prefix(&browse.prefix).filter(|_| !browse.delimiter.is_empty())?;
    Some(&name[..browse.prefix.len() + rest.find(&browse.delimiter)? + browse.delimiter.len()])
}

impl State<'_> {
    pub fn browse_objects(&self, caller: &Caller, browse: &Browse) -> Result<Browsed<ObjectInfo>> {
        let objects = table::objects(self.enter(caller, &browse.locker, LOOKERS)?.id);
        self.browse(objects, browse, &[0], |key, object| {
            let name = String::from_utf8_lossy(key).into_owned();
            let mut info = object.info(name.clone());
            info.storage_class = object.labels.and_then(|labels| labels.storage_class());
            (name, info)
        })
    }

    /// With `after_id`, the later uploads of the name `browse.after` come first.
    pub fn browse_uploads(
        &self,
        caller: &Caller,
        browse: &Browse,
        after_id: Option<u64>,
    ) -> Result<Browsed<UploadInfo>> {
        let uploads = table::uploads(self.enter(caller, &browse.locker, LOOKERS)?.id);
        let past = [&[0][..], &after_id.unwrap_or(u64::MAX).to_be_bytes(), &[0]].concat();
        self.browse(uploads, browse, &past, |_, upload| {
            (upload.info.name.clone(), upload.into_info())
        })
    }

    /// `past` follows `browse.after` in the first key to look at.
    fn browse<R: Decodable, T>(
        &self,
        table: Key<R>,
        browse: &Browse,
        past: &[u8],
        named: impl Fn(&[u8], R) -> (String, T),
    ) -> Result<Browsed<T>> {
        for text in [&browse.prefix, &browse.delimiter, &browse.after] {
            check_count("bytes in a prefix, delimiter or marker", text.len(), NAME_MAX_BYTES)?;
        }
        let (prefix, limit) =
            (browse.prefix.as_bytes(), (browse.limit as usize).min(PAGE_MAX_ITEMS));
        let table = table.bytes(prefix);
        let mut from = match rolled_up(browse, &browse.after) {
            Some(rolled) => [rolled.as_bytes(), &[PAST]].concat(),
            None if browse.after.is_empty() => Vec::new(),
            None => [browse.after.as_bytes(), past].concat(),
        };
        from = from.max(prefix.to_vec());
        let mut page = Browsed { items: Vec::new(), prefixes: Vec::new(), next: None };
        let (mut last, mut stride) =
            (None, if browse.delimiter.is_empty() { limit + 1 } else { 2 });
        while let Some(suffix) = from.strip_prefix(prefix) {
            let left = limit + 1 - page.items.len() - page.prefixes.len();
            let records = self.store.scan(&table, suffix, stride.min(left))?;
            if records.is_empty() {
                break;
            }
            stride *= 4;
            for (suffix, record) in records {
                if page.items.len() + page.prefixes.len() == limit {
                    return Ok(Browsed { next: last, ..page });
                }
                let key = [prefix, &suffix.0].concat();
                let (name, item) = named(&key, record);
                if let Some(rolled) = rolled_up(browse, &name) {
                    (from, stride) = ([rolled.as_bytes(), &[PAST]].concat(), 2);
                    last = Some(page.prefixes.push_mut(rolled.to_owned()).clone());
                    break;
                }
                (from, last) = ([&key[..], &[0]].concat(), Some(name));
                page.items.push(item);
            }
        }
        Ok(page)
    }
}

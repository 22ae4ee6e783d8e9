//! The stage of a fill that copies or restores the objects.

use berth_types::Result;

use super::{Filler, PAGE_KEYS};
use crate::history::{self, locks};
use crate::keyspace::OBJECTS;
use crate::locker::{LockerState, objects};
use crate::object::{copy, delete};
use crate::record::Object;
use crate::snapshot::diff;

impl Filler<'_> {
    /// Says whether there were no more.
    pub(super) fn next_objects(&mut self, state: &mut LockerState) -> Result<bool> {
        let page = self.next_keys(state, &OBJECTS.key(self.source.locker.id), PAGE_KEYS)?;
        let has_ended = page.is_empty();
        for (suffix, wanted) in page {
            let name = suffix.text();
            let current = match self.is_restore() {
                true => objects::find(state, &self.target, &name)?,
                false => None,
            };
            self.is_blocked = wanted.iter().chain(&current).any(|object| object.trimming);
            if self.is_blocked {
                break;
            }
            if self.is_restore() {
                self.restore_object(state, &name, wanted, current)?;
            } else if let Some(original) = wanted {
                self.clone_object(state, &name, original)?;
            }
            self.fill.from = suffix.next().into();
            self.work += 1;
            if !self.may_go_on(state) {
                break;
            }
        }
        Ok(has_ended)
    }

    /// The copy keeps the object's times. Its version number is new, as a deleted locker of the
    /// clone's name may have given the old one to other bytes.
    fn clone_object(
        &mut self,
        state: &mut LockerState,
        name: &str,
        original: Object,
    ) -> Result<()> {
        let mut object = copy::take_copy(state, &self.source, name, original)?;
        object.version = self.target.next_version();
        object.make_private();
        object.lock = locks::for_new_version(state, &mut self.target, None);
        self.target.usage.objects += 1;
        self.target.usage.used_bytes += object.extent_map.used_bytes;
        objects::save(state, self.target.id, name, &object);
        Ok(())
    }

    fn restore_object(
        &mut self,
        state: &mut LockerState,
        name: &str,
        wanted: Option<Object>,
        current: Option<Object>,
    ) -> Result<()> {
        match (wanted, current) {
            (None, None) => Ok(()),
            (None, Some(current)) => {
                delete::remove(state, &mut self.target, name, current).map(drop)
            }
            (Some(wanted), Some(current)) if diff::is_same_object(&wanted, &current) => Ok(()),
            (Some(wanted), _) => {
                let mut object = copy::take_copy(state, &self.source, name, wanted)?;
                // A cache that goes by the time must see that it has changed.
                objects::touch(state, &mut object);
                (_, self.target) = copy::install(state, self.target.clone(), name, object)?;
                history::note_restored(state, &mut self.target, name, self.fill.snapshot)
            }
        }
    }
}

//! Draws the 16 slots of each disk, and their owners.

use std::collections::BTreeMap;

use berth_client::DiskStatus;

use crate::units::show_rate;

const SLOTS: usize = 16;
/// The letters that stand for lockers. All lockers after the 26th share `#`.
const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ#";

/// One character a slot: its owner's letter, in lower case if it owns only a part, `+` if several
/// share it, and `.` if it is free.
fn draw(owners: &[(char, f64)]) -> String {
    let mut slots = vec![Vec::new(); SLOTS];
    let mut start = 0.0;
    for (letter, count) in owners {
        for (index, slot) in slots.iter_mut().enumerate() {
            let part = (start + count).min(index as f64 + 1.0) - f64::max(start, index as f64);
            slot.extend((part > 0.0).then_some((*letter, part)));
        }
        start += count;
    }
    let character = |slot: &Vec<(char, f64)>| match slot[..] {
        [] => '.',
        [(letter, part)] if part > 0.999 => letter,
        [(letter, _)] => letter.to_ascii_lowercase(),
        _ => '+',
    };
    slots.iter().map(character).collect()
}

/// A line for each disk, and then the key to the letters.
pub fn lines(disks: &[DiskStatus]) -> Vec<String> {
    let owners = disks.iter().flat_map(|disk| &disk.owners);
    let mut letters: BTreeMap<_, _> = owners.map(|owner| (&owner.locker, ' ')).collect();
    for (index, letter) in letters.values_mut().enumerate() {
        *letter = LETTERS[index.min(LETTERS.len() - 1)].into();
    }
    let row = |[disk, slots, read, write, sustained, busy, owners]: [&str; 7]| {
        let rates = format!("{read:>11}  {write:>11}  {sustained:>11}");
        let line = format!("{disk:16}  {slots:18}  {rates}  {busy:>4}  {owners}");
        line.trim_end().to_owned()
    };
    let mut lines = vec![row(["DISK", "SLOTS", "READ", "WRITE", "SUSTAINED", "BUSY", "OWNERS"])];
    for disk in disks {
        let owned: Vec<_> = disk.owners.iter().map(|o| (letters[&o.locker], o.slots)).collect();
        let named = disk
            .owners
            .iter()
            .map(|o| format!("{} {} {:.2}", letters[&o.locker], o.locker, o.slots));
        let [read, write] = match disk.speed {
            Some(speed) => [speed.read_bytes_per_s, speed.write_bytes_per_s].map(show_rate),
            None => ["measuring", "measuring"].map(String::from),
        };
        let slots = format!("[{}]", draw(&owned));
        let busy = format!("{:.0}%", disk.utilisation * 100.0);
        let mark = if disk.sustained_is_guess { "?" } else { "" };
        let sustained = disk.sustained_bytes_per_s.map_or("-".into(), show_rate) + mark;
        let owners = named.collect::<Vec<_>>().join(", ");
        lines.push(row([&disk.id, &slots, &read, &write, &sustained, &busy, &owners]));
    }
    if disks.iter().any(|disk| disk.sustained_is_guess) {
        lines.push(
            "sustained: ? is a guess, until the disk has been seen under long writes.".into(),
        );
    }
    lines.push(
        "slots: . free, A owned, a owned in part, + shared. The last two are never reserved."
            .into(),
    );
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_partial_and_shared_slots_are_told_apart() {
        assert_eq!(draw(&[]), "................");
        assert_eq!(draw(&[('A', 2.5), ('B', 3.0)]), "AA+BBb..........");
        assert_eq!(draw(&[('A', 14.0)]), "AAAAAAAAAAAAAA..");
    }
}

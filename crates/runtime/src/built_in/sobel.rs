//! `sobel`: the edges of each 8-bit binary PGM image in a stream, three rows at a time.
//!
//! A pixel becomes `|Gx| + |Gy|`, up to 255. The border is 0.

use berth_types::function::Scope;

use super::{Args, BuiltIn, Outcome, Transform};

const WIDTH_MAX: usize = 1 << 20;

pub fn parse(args: &mut Args) -> Outcome<BuiltIn> {
    let threshold = args.number("threshold", 0..=255)?;
    Ok(BuiltIn::new(Scope::Object, move || Ok(Sobel { threshold, image: None })))
}

struct Sobel {
    threshold: Option<u8>,
    image: Option<Image>,
}

struct Image {
    width: usize,
    height: usize,
    /// The next row to be written. The input starts with the row above it, if it has one.
    row: usize,
}

/// The image that `input` starts with and the length of its header, once all of that is there.
fn header(input: &[u8]) -> Outcome<Option<(Image, usize)>> {
    let wrong = || "needs binary PGM images (P5) of 8 bits a pixel".to_owned();
    let mut words = Vec::new();
    let mut word = Vec::new();
    let mut in_comment = false;
    for (at, byte) in input.iter().enumerate() {
        in_comment = *byte == b'#' || (in_comment && *byte != b'\n');
        match byte {
            _ if in_comment => {}
            _ if !byte.is_ascii_whitespace() && word.len() < 10 => word.push(*byte),
            _ if !byte.is_ascii_whitespace() => return Err(wrong()),
            _ if word.is_empty() => {}
            _ => words.push(String::from_utf8_lossy(&std::mem::take(&mut word)).into_owned()),
        }
        if let [magic, numbers @ ..] = &words[..]
            && numbers.len() == 3
        {
            let numbers: Vec<usize> = numbers.iter().filter_map(|word| word.parse().ok()).collect();
            let ("P5", &[width @ 1..=WIDTH_MAX, height @ 1..=usize::MAX, 1..=255]) =
                (&**magic, &numbers[..])
            else {
                return Err(wrong());
            };
            return Ok(Some((Image { width, height, row: 0 }, at + 1)));
        }
    }
    Ok(None)
}

fn edges(above: &[u8], here: &[u8], below: &[u8], row: &mut [u8]) {
    let columns = above.windows(3).zip(here.windows(3)).zip(below.windows(3));
    for (edge, ((a, h), b)) in row[1..].iter_mut().zip(columns) {
        let weigh = |x: u8, y: u8, z: u8| i16::from(x) + 2 * i16::from(y) + i16::from(z);
        let across = weigh(a[2], h[2], b[2]) - weigh(a[0], h[0], b[0]);
        let down = weigh(b[0], b[1], b[2]) - weigh(a[0], a[1], a[2]);
        *edge = (across.abs() + down.abs()).min(255) as u8;
    }
}

impl Transform for Sobel {
    fn step(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Outcome<usize> {
        let mut rest = input;
        loop {
            let Some(Image { width, height, row }) = &mut self.image else {
                let Some((image, len)) = header(rest)? else { break };
                let (kind, most) =
                    if self.threshold.is_some() { ("P4", "") } else { ("P5", "255\n") };
                output.extend(format!("{kind}\n{} {}\n{most}", image.width, image.height).bytes());
                self.image = Some(image);
                rest = &rest[len..];
                continue;
            };
            let is_first = *row == 0;
            let is_last = *row + 1 == *height;
            let rows = 3 - usize::from(is_first) - usize::from(is_last);
            let Some(pixels) = rest.get(..rows * *width) else { break };
            let mut found = vec![0; *width];
            if rows == 3 {
                edges(
                    &pixels[..*width],
                    &pixels[*width..2 * *width],
                    &pixels[2 * *width..],
                    &mut found,
                );
            }
            match self.threshold {
                None => output.extend(found),
                Some(least) => output.extend(found.chunks(8).map(|edges| {
                    let bits =
                        edges.iter().fold(0u8, |bits, edge| bits << 1 | u8::from(*edge >= least));
                    bits << (8 - edges.len())
                })),
            }
            rest = &rest[*width * if is_last { rows } else { usize::from(!is_first) }..];
            *row += 1;
            self.image.take_if(|_| is_last);
        }
        if last && (self.image.is_some() || !rest.trim_ascii().is_empty()) {
            return Err("failed: its input ends within a PGM image, or is none".into());
        }
        Ok(input.len() - rest.len())
    }
}

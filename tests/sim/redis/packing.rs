//! The `struct` library that Redis gives its scripts, for the big-endian formats that Homeward uses.

use mlua::{Lua, LuaString, MultiValue, Result, Value};

/// Each field's letter and size. `B` is `I1`, and `c0` has the size 0.
fn fields(format: &[u8]) -> impl Iterator<Item = (u8, usize)> {
    let mut rest = format.strip_prefix(b">").unwrap_or(format);
    std::iter::from_fn(move || {
        let (letter, after) = rest.split_first()?;
        let (digits, after) = after.split_at(after.iter().take_while(|byte| byte.is_ascii_digit()).count());
        rest = after;
        let size = digits.iter().fold(0, |size, digit| 10 * size + usize::from(digit - b'0'));
        assert!(b"BIc".contains(letter), "the simulated `struct` lacks {}", char::from(*letter));
        Some(if *letter == b'B' { (b'I', 1) } else { (*letter, size) })
    })
}

pub fn pack(lua: &Lua, (format, mut values): (LuaString, MultiValue)) -> Result<LuaString> {
    let mut packed = Vec::with_capacity(128);
    for (letter, size) in fields(&format.as_bytes()) {
        let value = values.pop_front().unwrap_or_default();
        if letter == b'I' {
            let number = lua.coerce_number(value)?.ok_or_else(|| mlua::Error::runtime("number expected"))?;
            packed.extend(&(number as i64).to_be_bytes()[8 - size..]);
        } else {
            let text = lua.coerce_string(value)?.ok_or_else(|| mlua::Error::runtime("string expected"))?;
            let bytes = text.as_bytes();
            let part = if size == 0 { Some(&bytes[..]) } else { bytes.get(..size) };
            packed.extend(part.ok_or_else(|| mlua::Error::runtime("string too short"))?);
        }
    }
    lua.create_string(packed)
}

pub fn unpack(lua: &Lua, (format, packed, start): (LuaString, LuaString, Option<usize>)) -> Result<MultiValue> {
    let (bytes, mut at) = (packed.as_bytes(), start.unwrap_or(1) - 1);
    let mut values = MultiValue::with_capacity(16);
    for (letter, size) in fields(&format.as_bytes()) {
        // The size of `c0` is the number before it, which is not returned.
        let size = if size == 0 { values.pop_back().and_then(|size| size.as_f64()).unwrap() as usize } else { size };
        let part = bytes.get(at..at + size).ok_or_else(|| mlua::Error::runtime("data string too short"))?;
        values.push_back(match letter {
            b'I' => Value::Number(part.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)) as f64),
            _ => Value::String(lua.create_string(part)?),
        });
        at += size;
    }
    values.push_back(Value::Number(at as f64 + 1.0));
    Ok(values)
}

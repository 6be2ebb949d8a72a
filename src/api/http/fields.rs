//! Reads a JSON object into a struct in one pass, and notices a field that was meant to be one of the struct's.
//!
//! Unknown fields are ignored, so that clients can send more than this release reads. But `sessionId` in place
//! of `session_id` would silently change what a request does.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error as _, IntoDeserializer, MapAccess, Visitor},
    forward_to_deserialize_any,
};

use crate::model::text::is_misspelling;

/// What an object was found to hold.
#[derive(Default)]
pub struct Fields {
    known: &'static [&'static str],
    /// A bit for each of `known`.
    present: u64,
    /// Keys that resemble one of `known`, with its place.
    lookalikes: Vec<(String, usize)>,
}

impl Fields {
    pub fn absent(&self) -> impl Iterator<Item = &'static str> {
        self.known.iter().enumerate().filter(|(place, _)| self.present >> place & 1 == 0).map(|(_, name)| *name)
    }

    /// A key, and the field that it stands in place of.
    pub fn misspelt(&self) -> Option<(&str, &'static str)> {
        let (key, place) = self.lookalikes.iter().find(|(_, place)| self.present >> place & 1 == 0)?;
        Some((key, self.known[*place]))
    }

    fn note(&mut self, key: &str) {
        if let Some(place) = self.known.iter().position(|name| *name == key) {
            self.present |= 1 << place;
        } else if let Some(place) = self.known.iter().position(|name| is_misspelling(key, name)) {
            self.lookalikes.push((key.into(), place));
        }
    }
}

/// A deserializer, visitor or map that passes everything on and notes the keys.
pub struct Noting<'a, T>(pub T, pub &'a mut Fields);

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Noting<'_, D> {
    type Error = D::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.1.known = fields;
        self.0.deserialize_struct(name, fields, Noting(visitor, self.1))
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_any(visitor)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Noting<'_, V> {
    type Value = V::Value;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.expecting(formatter)
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<V::Value, M::Error> {
        self.0.visit_map(Noting(map, self.1))
    }
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de, M: MapAccess<'de>> MapAccess<'de> for Noting<'_, M> {
    type Error = M::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, M::Error> {
        match self.0.next_key()? {
            Some(Key(key)) => {
                self.1.note(&key);
                seed.deserialize(key.into_deserializer()).map(Some)
            }
            None if self.1.misspelt().is_some() => Err(M::Error::custom("a field is misspelt")),
            None => Ok(None),
        }
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, M::Error> {
        self.0.next_value_seed(seed)
    }
}

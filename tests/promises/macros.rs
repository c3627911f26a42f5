//! Each macro expands to code that a user could have written, and that compiles only while the
//! item is as it is listed.

use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) trait Threadsafe: Send + Sync + Unpin {}
impl<T: Send + Sync + Unpin> Threadsafe for T {}

/// Every stable auto trait.
pub(crate) trait AllAuto: Threadsafe + UnwindSafe + RefUnwindSafe {}
impl<T: Threadsafe + UnwindSafe + RefUnwindSafe> AllAuto for T {}

pub(crate) trait Serde: Serialize + DeserializeOwned {}
impl<T: Serialize + DeserializeOwned> Serde for T {}

/// The exact type of a value. A `let` with a type would also take whatever coerces to it.
pub(crate) fn type_of<T>(_: &T) -> PhantomData<T> {
    PhantomData
}

pub(crate) fn sendable<F: Future + Send>(future: F) -> F {
    future
}

/// The type has these traits.
macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => {
        const _: fn() = || {
            fn check<T: $($bounds)+>() {}
            check::<$type>();
        };
    };
}

/// The struct has these public fields, and may gain more.
macro_rules! fields {
    ($name:ty { $($field:ident: $type:ty),+ $(,)? }) => {
        const _: fn($name) = |value| {
            $(let _: std::marker::PhantomData<$type> = crate::macros::type_of(&value.$field);)+
        };
    };
}

/// The struct has just these fields, so a user can write it as a literal.
macro_rules! all_fields {
    ($name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        fields!($name { $($field: $type),+ });
        const _: fn($($type),+) -> $name = |$($field),+| $name { $($field),+ };
    };
}

/// The enum has these variants, and may gain more.
macro_rules! variants {
    ($name:ident { $($variant:ident $(($type:ty))?),+ $(,)? }) => {
        $(variants!(@one $name $variant $($type)?);)+
    };
    (@one $name:ident $variant:ident) => {
        const _: $name = $name::$variant;
    };
    (@one $name:ident $variant:ident $type:ty) => {
        const _: fn($type) -> $name = $name::$variant;
    };
}

/// The enum has just these variants, so a user can match on it with no `_` arm.
macro_rules! all_variants {
    ($name:ident { $($variant:ident),+ $(,)? }) => {
        const _: fn($name) = |value| match value {
            $($name::$variant => {})+
        };
    };
}

macro_rules! constants {
    ($name:ty { $($constant:ident: $type:ty),+ $(,)? }) => {
        $(const _: $type = <$name>::$constant;)+
    };
}

/// The type has these functions. `this` stands for `self`, and generics go in square brackets.
/// The future of each `async fn` must be `Send`.
macro_rules! methods {
    ($name:ty {
        $($($word:ident)+ $([$($generics:tt)+])? ($($argument:ident: $type:ty),*) $(-> $output:ty)?;)+
    }) => {
        const _: () = {
            $(methods!(@one $name, $($word)+ [$($($generics)+)?] ($($argument: $type),*) $($output)?);)+
        };
    };
    (@one $name:ty, fn $method:ident [$($generics:tt)*] ($($argument:ident: $type:ty),*) $($output:ty)?) => {
        fn $method<$($generics)*>($($argument: $type),*) $(-> $output)? {
            <$name>::$method($($argument),*)
        }
    };
    (@one $name:ty, const fn $method:ident [] ($($argument:ident: $type:ty),*) $output:ty) => {
        const fn $method($($argument: $type),*) -> $output {
            <$name>::$method($($argument),*)
        }
    };
    (@one $name:ty, async fn $method:ident [$($generics:tt)*] ($($argument:ident: $type:ty),*) $($output:ty)?) => {
        async fn $method<$($generics)*>($($argument: $type),*) $(-> $output)? {
            crate::macros::sendable(<$name>::$method($($argument),*)).await
        }
    };
}

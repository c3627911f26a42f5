//! Where work is done or wanted, as AINP's `geo` says it.

use serde::{Deserialize, Serialize};

const EARTH_RADIUS_KM: f64 = 6371.0;
/// Where neither side gives a radius.
const USUAL_RADIUS_KM: f64 = 50.0;

/// A point with a radius, a postal code, or both.
#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Geo {
    lat: Option<f64>,
    lon: Option<f64>,
    #[serde(rename = "radiusKm", alias = "radius_km")]
    radius_km: Option<f64>,
    zip: Option<String>,
}

impl Geo {
    pub fn is_on_earth(&self) -> bool {
        self.lat.is_some() == self.lon.is_some()
            && self.lat.is_none_or(|degrees| degrees.abs() <= 90.0)
            && self.lon.is_none_or(|degrees| degrees.abs() <= 180.0)
            && self.radius_km.is_none_or(|km| km >= 0.0)
    }

    /// Along the ground, by the haversine formula. `None` unless both have a point.
    pub fn distance_km(&self, other: &Self) -> Option<f64> {
        let own_lat = self.lat?.to_radians();
        let other_lat = other.lat?.to_radians();
        let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
        let across =
            own_lat.cos() * other_lat.cos() * haversine((self.lon? - other.lon?).to_radians());
        Some(
            2.0 * EARTH_RADIUS_KM
                * (haversine(own_lat - other_lat) + across).sqrt().min(1.0).asin(),
        )
    }

    /// Whether each is within the other's radius, or else has its postal code. `None` if they cannot be
    /// compared.
    pub fn meets(&self, other: &Self) -> Option<bool> {
        if let Some(distance) = self.distance_km(other) {
            let radius = self.radius_km.into_iter().chain(other.radius_km).reduce(f64::min);
            return Some(distance <= radius.unwrap_or(USUAL_RADIUS_KM));
        }
        let plain = |zip: &String| zip.replace(' ', "").to_uppercase();
        Some(plain(self.zip.as_ref()?) == plain(other.zip.as_ref()?))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn places_meet_within_the_smaller_radius_or_by_their_postal_code() {
        let geo = |json: Value| serde_json::from_value::<Geo>(json).unwrap();
        let paris = geo(json!({ "lat": 48.857, "lon": 2.352, "zip": "75 001" }));
        let london = |radius: f64| geo(json!({ "lat": 51.507, "lon": -0.128, "radiusKm": radius }));
        assert_eq!(paris.distance_km(&london(0.0)).unwrap().floor(), 343.0);
        assert_eq!(
            [paris.meets(&london(340.0)), paris.meets(&london(350.0))],
            [Some(false), Some(true)]
        );
        let postal = geo(json!({ "zip": "75001" }));
        assert_eq!([postal.meets(&paris), postal.meets(&london(1.0))], [Some(true), None]);
        assert!(!geo(json!({ "lat": 91, "lon": 0 })).is_on_earth());
    }
}

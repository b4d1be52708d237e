//! Groups positions on a grid, so that a map of any number of devices is a small response.

use std::collections::BTreeMap;

use burstline_core::event::Position;
use burstline_directip::Imei;
use serde::Serialize;
use utoipa::ToSchema;

use crate::storage::event_log::Fix;

/// A rectangle in degrees. If `west` is greater than `east`, it crosses the date line.
#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub west: f64,
    pub south: f64,
    pub east: f64,
    pub north: f64,
}

/// The devices in one cell, at their mean position.
#[derive(Debug, PartialEq, Serialize, ToSchema)]
pub struct Cell {
    pub latitude: f64,
    pub longitude: f64,
    pub count: u32,
    /// How many of the positions are gateway estimates, and not fixes from a plugin.
    pub estimated: u32,
    /// The device, if the cell has only one.
    #[schema(value_type = Option<String>)]
    pub imei: Option<Imei>,
}

/// An area that is divided into cells, which count the devices in them.
pub struct Grid {
    area: Area,
    width: f64,
    across: f64,
    /// The cells, whose coordinates are still sums. Longitudes count east from the area's edge.
    cells: BTreeMap<(u16, u16), Cell>,
}

impl Grid {
    /// Creates a grid that divides each side of the area into `across` parts.
    pub fn new(area: Area, across: u16) -> Self {
        let width = area.east - area.west + if area.west > area.east { 360.0 } else { 0.0 };
        Self { area, width, across: across.into(), cells: BTreeMap::new() }
    }

    pub fn add(&mut self, imei: Imei, fix: Fix) {
        let Position { latitude, longitude } = fix.position;
        let east = (longitude - self.area.west).rem_euclid(360.0);
        if east > self.width || !(self.area.south..=self.area.north).contains(&latitude) {
            return;
        }
        let part = |fraction: f64| (fraction * self.across).min(self.across - 1.0) as u16;
        let key = (
            part(east / self.width),
            part((latitude - self.area.south) / (self.area.north - self.area.south)),
        );
        let cell = self.cells.entry(key).or_insert(Cell {
            latitude: 0.0,
            longitude: 0.0,
            count: 0,
            estimated: 0,
            imei: None,
        });
        cell.latitude += latitude;
        cell.longitude += east;
        cell.count += 1;
        cell.estimated += u32::from(fix.cep_km.is_some());
        cell.imei = (cell.count == 1).then_some(imei);
    }

    pub fn into_cells(self) -> Vec<Cell> {
        let mean = |cell: Cell| {
            let (count, west) = (f64::from(cell.count), self.area.west);
            let longitude = (west + cell.longitude / count + 180.0).rem_euclid(360.0) - 180.0;
            Cell { latitude: cell.latitude / count, longitude, ..cell }
        };
        self.cells.into_values().map(mean).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mean_across_the_date_line_stays_there() {
        let imei = Imei::from_u64(1).unwrap();
        let mut grid = Grid::new(Area { west: 170.0, south: 80.0, east: -170.0, north: 90.0 }, 1);
        for (latitude, longitude) in [(90.0, 179.0), (88.0, -177.0), (85.0, 0.0), (0.0, 179.0)] {
            let (position, cep_km) =
                (Position { latitude, longitude }, (latitude < 90.0).then_some(4));
            grid.add(imei, Fix { position, time: Default::default(), cep_km });
        }
        assert_eq!(
            grid.into_cells(),
            [Cell { latitude: 89.0, longitude: -179.0, count: 2, estimated: 1, imei: None }]
        );
    }
}

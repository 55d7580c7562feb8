"""GRIB messages as ECMWF encodes its reforecasts."""

import eccodes
import numpy as np
import pandas as pd

GRIB_PARAMETERS = {"t2m": 167, "msl": 151, "tp": 228, "u10": 165, "v10": 166, "lsm": 172}
GRIB_PARAMETERS |= {"t": 130, "u": 131, "v": 132, "z": 129, "gh": 156}


class GribWriter:
    """ECMWF reforecast messages on one grid."""

    def __init__(self, edition, latitude, longitude):
        self.edition, self.latitude, self.longitude, self.templates = edition, latitude, longitude, {}

    def _template(self, name, step_type):
        parameter = name if name in GRIB_PARAMETERS else name.rstrip("0123456789")
        level = name[len(parameter) :]
        message = eccodes.codes_grib_new_from_samples(f"regular_ll_{'pl' if level else 'sfc'}_grib{self.edition}")
        latitude, longitude = self.latitude, self.longitude
        if self.edition == 1:
            keys = {"localDefinitionNumber": 30, "stream": "enfh"}
        else:
            keys = {"tablesVersion": 30, "productDefinitionTemplateNumber": 60 if step_type == "instant" else 61}
        # GRIB 2 keeps precipitation in kg m-2, under another number.
        keys["paramId"] = 228228 if (name, self.edition) == ("tp", 2) else GRIB_PARAMETERS[parameter]
        keys |= {"level": int(level)} if level else {}
        keys |= {"stepType": step_type, "Ni": len(longitude), "Nj": len(latitude)}
        keys |= {"jScansPositively": int(latitude[1] > latitude[0]), "bitsPerValue": 16}
        for axis, values, step in (("latitude", latitude, "j"), ("longitude", longitude, "i")):
            keys[f"{axis}OfFirstGridPointInDegrees"] = float(values[0])
            keys[f"{axis}OfLastGridPointInDegrees"] = float(values[-1])
            keys[f"{step}DirectionIncrementInDegrees"] = float(abs(values[1] - values[0]))
        for key, value in keys.items():
            eccodes.codes_set(message, key, value)
        return message

    def message(self, name, values, start, member=0, step=0, since=None):
        """Precipitation is given in m. With `since`, the message is a mean, or for precipitation a total."""
        step_type = "instant" if since is None else "accum" if name == "tp" else "avg"
        if (name, step_type) not in self.templates:
            self.templates[name, step_type] = self._template(name, step_type)
        message = eccodes.codes_clone(self.templates[name, step_type])
        day = int(pd.Timestamp(start).strftime("%Y%m%d"))
        keys = {"dataDate": day, "dataTime": 0, "number": int(member)}
        if self.edition == 1:
            keys |= {"type": "pf" if member else "cf", "referenceDate": 20240000 + day % 10000}
            # One byte holds a step of a range, so long ranges are counted in larger units.
            step_units, hours = next(
                pair for pair in ((2, 24), (12, 12), (1, 1)) if step % pair[1] == 0 == (since or 0) % pair[1]
            )
            keys |= {"unitOfTimeRange": step_units, "P1": int(step if since is None else since) // hours}
            keys |= {"P2": 0 if since is None else int(step) // hours}
            keys["timeRangeIndicator"] = {"instant": 0, "avg": 3, "accum": 4}[step_type]
        else:
            keys |= {"YearOfModelVersion": 2024, "stepRange": str(step) if since is None else f"{since}-{step}"}
        for key, value in keys.items():
            eccodes.codes_set(message, key, value)
        scale = 1000 if (name, self.edition) == ("tp", 2) else 1
        eccodes.codes_set(message, "bitsPerValue", 16)
        eccodes.codes_set_values(message, np.ravel(values).astype(float) * scale)
        content = eccodes.codes_get_message(message)
        eccodes.codes_release(message)
        return content

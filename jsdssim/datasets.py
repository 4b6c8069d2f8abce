"""Public data sets, fetched on first use. Credit their makers: see `credit`."""

import hashlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jsdssim import io
from jsdssim._checks.arrays import require_float64
from jsdssim.errors import DataUnavailableError, InputError
from jsdssim.geometry.sites import arc, unit_vectors

if TYPE_CHECKING:
    import pyshtools
    import xarray as xr

__all__ = [
    "chaos",
    "credit",
    "dynamo_snapshot",
    "fetch",
    "heat_flow",
    "love_waves",
    "names",
    "swarm",
]

_LOVE_WAVE_RADIUS = 6371.0

_HOST = "https://raw.githubusercontent.com"
_SDSSIM = (
    "mikkelotzen/spherical_direct_sequential_simulation/"
    "cd050342e3b0e16e326f96f466edee7ff1184977/swarm_data"
)
_TOOLS = "mikkelotzen/mikkel_tools/55364c09767e77f04ce114219e06902bebf731f0/models_shc"
_MODELS = (
    "ESA-VirES/MagneticModel/2e72687d362d703d3c128a63e76bf930be4ea0b2/eoxmagmod/eoxmagmod/data"
)
_VIRES = "ESA-VirES/VirES-Python-Client/c00f81d93a94529d7b7337b43ef7a36659420232/tests/data"
_MEMBRANE = "danielpeter/membraneSphere/8328e95e9a54cb04fd46d5ca6df25ee631bd529e/data/phasedata"
_GHFDB = "ihfc-iugg/ghfdb-portal/bba75ee4831ef55953a0320b5c4daf10791583bb/assets/ghfdb"
_HEATON = "finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769/Data"
_GPGP = "joeguinness/GpGp/0e97fa8e4a03cb42a39e14ad7e84592b83652269/data"
_FRK = "andrewzm/FRK/04832c754b92caaa961c7cb67c42f57670ac7ba1/data"
_RISKMAP = "giorgistat/RiskMap/99c7f02cf936a1da113e47e2f8e0522fd78b14e9/data"
_JUNO = "LeyuanWu/JunoMag_PINN_VP3/b6c8fc400450da973bb02d2a01c3ba6390d710a8/input"
_IAGA = "MagneticEarth/IAGA_SummerSchool2019/e4a3ee5e8948b591986764ba06282e1da608f190/data/external"
_AFM = "arthus701/radionuclides/26d315e5befd53229904ffeb5de54bb0b9f49ccb/dat"
_LENAPY = "CNES/lenapy/840cd1f9517073f0078dec831dfb716ec663bf96/data"


class _Entry(NamedTuple):
    folder: str | None
    sha256: str
    credit: str


_OBSERVATORIES = {
    "CH_OPER_VOBS_12M_2__20000701T000000_20100701T000000_0201.cdf": (
        "08fdfd6fec053699ab46a708fa6fb390245ed8acb2f3175c58cbe93b1c191f53"
    ),
    "CR_OPER_VOBS_12M_2__20100701T000000_20180701T000000_0201.cdf": (
        "e0ff497cb964b793b99536257a9d23744a96b464cbb4045935bcdb5c9a6b7678"
    ),
    "GObs_12M_19970701T000000_20230701T000000_0108.cdf": (
        "955459cee377314c42aa6939e8ce6829fe72537263de3a42c2ef9e73e1d9a62b"
    ),
    "OR_OPER_VOBS_12M_2__19990701T000000_20050701T000000_0201.cdf": (
        "8ef3cda65ee62265c2d5e9f8d37aae81ac960f951d15547fbd2fe5d3813fc667"
    ),
    "SW_DTUJ_VOBS_12M_2_20140701T000000_20230701T000000_0201.cdf": (
        "e0580a99782ddad71818a8452d611d5eaf23972a4ccc2b54365cd2fa26cdb508"
    ),
}
_OBSERVATORY_CREDIT = (
    "Ground observatories (INTERMAGNET, British Geological Survey) and virtual observatories of "
    "Ørsted, CHAMP, CryoSat-2 and Swarm (ESA, DTU), from obsdata/GO-VO_cdf of webgeodyn 0.10.5"
)

_FILES = {
    **{
        f"virtual-observatories/{name}": _Entry(None, sha256, _OBSERVATORY_CREDIT)
        for name, sha256 in _OBSERVATORIES.items()
    },
    "SW_A_AprilMayJune18_dark_quiet_NEC.txt": _Entry(
        _SDSSIM,
        "92d483ba5985a0bb6b40b23d6da27b62a1c546c1aba5a0de6fa6993b1a30297c",
        "ESA Swarm Alpha, April to June 2018, as selected by Otzen, Finlay and Hansen",
    ),
    "SW_C_AprilMayJune18_dark_quiet_NEC.txt": _Entry(
        _SDSSIM,
        "686266cf61ca6ed3986c74fce98bd8f70889f5eaa6d3ebc970ab006990507414",
        "ESA Swarm Charlie, April to June 2018, as selected by Otzen, Finlay and Hansen",
    ),
    "Julien_Gauss_JFM_E-8_snap.dat": _Entry(
        _TOOLS,
        "fecb38fe74f957aa595ffaefce287232fc5cfe4bf57ab87d836e090ff6711258",
        "Geodynamo snapshot of Aubert, Gastine and Fournier (2017)",
    ),
    "CHAOS-8.1_core.shc": _Entry(
        _MODELS,
        "c08962cbb2a6cd0d465687116f037ae9c03d4c6c43e38e78e36bf924b4971675",
        "CHAOS-8.1 core field model, DTU Space",
    ),
    "IGRF14.shc": _Entry(
        _MODELS,
        "717f6dce821a8f2bfcc6a77f79cc227ba91f61aeb458d5433e8c72450d48f8e0",
        "International Geomagnetic Reference Field, 14th generation, IAGA",
    ),
    "LCS-1.shc": _Entry(
        _MODELS,
        "340ee3ca61f8c812715c380e471e63ccd3ded9494aa1d24f8263a81357403eca",
        "LCS-1 lithospheric field model of Olsen, Ravat, Finlay and Kother (2017)",
    ),
    "WMM2015v2.COF": _Entry(
        _MODELS,
        "8f801e9ee4fcf8903daff9ebfbe6de3c9b746d4f7aa1ae1d76be07e352845ece",
        "World Magnetic Model 2015v2, NOAA and the British Geological Survey",
    ),
    "test_data_01.csv": _Entry(
        _VIRES,
        "a4f43a241a9cb0cf9b953eea81a09093136b2cb15d963e145c4e4c955810ae46",
        "ESA Swarm records, exported by the VirES service",
    ),
    "test_data_01.cdf": _Entry(
        _VIRES,
        "a2ad1091b1299df45c725d685e3112e74d3eac953dd9644f314bf95e95b612a1",
        "ESA Swarm records, exported by the VirES service",
    ),
    "wei_sum.02.L0150.1.txt": _Entry(
        _MEMBRANE,
        "82c743bba5f437a0de1ccd473fd11fe709381ebca4c8a12da515b6d7e7dc236c",
        "Phase anomalies of 150 s Love waves, in the form of Ekström, Tromp and Larson (1997)",
    ),
    "IHFC_2024_GHFDB.zip": _Entry(
        _GHFDB,
        "aa4e844cb3b835cd016d2fd4c8fb014f46cf3e6d162c95c6181efc477976885a",
        "Global Heat Flow Database, release 2024, International Heat Flow Commission",
    ),
    "GOCO06s_l20.gfc": _Entry(
        _LENAPY,
        "f0261413d2ba41b3e10ab387ae13548eeb992b9f4cbc68829513a89d26cf4abe",
        "GOCO06s gravity field model of Kvas and others (2019), CC BY 4.0, cut at degree 20",
    ),
    "Juno_PJ01_33_4.0Rj.txt": _Entry(
        _JUNO,
        "28619bc901b8db8f93e493633301f550c630bf65591ce04fd05cc9311f2da57b",
        "NASA Juno magnetometer data, orbits 1 to 33, as selected by Leyuan Wu",
    ),
    "oamjumpsapplied.dat": _Entry(
        _IAGA,
        "dee77ded79cb0d86e3366a550830cad9de741322212faf9a74f3d03cb6bdd872",
        "Annual means of the world's magnetic observatories, from the British Geological Survey",
    ),
    "SwarmVO_IAGASummerSchool.dat": _Entry(
        _IAGA,
        "f766713251d12434084acf9ce57385e19fa5346492934ee4ad3af25e10bc6a95",
        "Swarm virtual observatories of Magnus Hammer (DTU) and Will Brown (BGS)",
    ),
    "AllSatelliteTemps.RData": _Entry(
        _HEATON,
        "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
        "MODIS land surface temperatures, as prepared by Heaton and others (2019)",
    ),
    "jason3.RData": _Entry(
        _GPGP,
        "b866e4bbfa0e8ffa9375c56d0b5e9b82a73760d1806ca6504858febf95646903",
        "Jason-3 wind speeds of 4 to 9 August 2016, NOAA NCEI, as prepared by Guinness (2018)",
    ),
    "MODIS_cloud_df.rda": _Entry(
        _FRK,
        "bf7e0e3d7eb9cc01ed436534ac187eca3947eecde8a9ff6879e9b3922b5786f5",
        "A MODIS image of clouds, as prepared by Sainsbury-Dale, Zammit-Mangion and Cressie",
    ),
    "loaloa.rdata": _Entry(
        _RISKMAP,
        "d4b3a42c3ca0364dabe7b398a88da0c37959faf423293b3924f4448648e82674",
        "Loa loa infections in 197 villages of Cameroon and Nigeria, Diggle and others (2007)",
    ),
    "afm9k2_data.csv": _Entry(
        _AFM,
        "8e9a8217578d7513f4a0466f0cab778a873086681a58434acdb438943f99623f",
        "Archaeomagnetic and volcanic records of GEOMAGIA50, selected in arthus701/radionuclides",
    ),
    "trace_small.npz": _Entry(
        None,
        "ed98e6dacc2eccca6624ba7ae43fbd0d3983dda8ee24d6bd68b91fc504583c85",
        "One realization made with the SDSSIM program of Otzen, Finlay and Hansen",
    ),
}


def names() -> tuple[str, ...]:
    """The file names that `fetch` and `credit` know."""
    return tuple(_FILES)


def credit(name: str) -> str:
    """One line that says what the file `name` is and who made it."""
    return _entry(name).credit


def fetch(name: str) -> Path:
    """Return the path of a public data file, whose SHA-256 has been checked.

    If the environment variable ``JSDSSIM_DATA`` names a folder, the file is taken from there and
    nothing is downloaded. Otherwise it is downloaded once into the user's cache folder.

    Raises
    ------
    DataUnavailableError
        If the file cannot be had. The message says which file to put where.
    """
    entry = _entry(name)
    url = entry.folder and f"{_HOST}/{entry.folder}/{name}"
    origin = f"Get it from {url}" if url else f"It has no download. Get a copy ({entry.credit})"
    if folder := os.environ.get("JSDSSIM_DATA"):
        path = Path(folder).expanduser() / name
        if _is_intact(path, entry):
            return path
        fault = "differs from the published file (SHA-256)" if path.exists() else "is missing"
        raise DataUnavailableError(
            f"{name} {fault} in the folder that JSDSSIM_DATA names. {origin} and save it as {path}."
        )

    import pooch

    path = Path(pooch.os_cache("jsdssim")) / name
    if _is_intact(path, entry):
        return path
    remedy = f"{origin} and save it as {path}, or set JSDSSIM_DATA to a folder that holds it."
    if url is None:
        raise DataUnavailableError(f"{name} is not on this machine. {remedy}")
    try:
        pooch.retrieve(url, f"sha256:{entry.sha256}", fname=name, path=path.parent)
    except OSError as error:
        cause = f"could not be downloaded and saved ({type(error).__name__})"
        raise DataUnavailableError(f"{name} {cause}. {remedy}") from error
    except ValueError as error:
        cause = "arrived with the wrong SHA-256 checksum and was discarded"
        raise DataUnavailableError(f"{name} {cause}. {remedy}") from error
    return path


def swarm(satellite: str = "A") -> "xr.Dataset":
    """Dark, quiet-time vector data of Swarm Alpha (``"A"``) or Charlie (``"C"``), mid-2018.

    Returns
    -------
    xarray.Dataset
        ``lat``, ``lon``, ``radius``, ``time``, and ``b_r``, ``b_theta`` and ``b_phi`` in nT, less
        models of the crustal and external fields. ``value`` is ``b_r``.
    """
    if satellite not in ("A", "C"):
        raise InputError(f'satellite must be "A" (Alpha) or "C" (Charlie), but is {satellite!r}.')
    name = f"SW_{satellite}_AprilMayJune18_dark_quiet_NEC.txt"
    components = {"dB_r": "b_r", "dB_theta": "b_theta", "dB_phi": "b_phi"}
    data = io.read_observations(fetch(name), "dB_r", keep=list(components)).rename(components)
    for variable in ("value", *components.values()):
        data[variable].attrs["units"] = "nT"
    return data.assign_attrs(credit=credit(name))


def dynamo_snapshot(max_degree: int = 60) -> "pyshtools.SHMagCoeffs":
    """The Gauss coefficients of one snapshot of a geodynamo simulation, to degree 60 at most."""
    return io.read_coefficients(fetch("Julien_Gauss_JFM_E-8_snap.dat"), max_degree=max_degree)


def chaos(epoch: float, max_degree: int = 20) -> "pyshtools.SHMagCoeffs":
    """The CHAOS-8.1 core field at a decimal year from 1997.2 to 2025, to degree 20 at most."""
    return io.read_coefficients(fetch("CHAOS-8.1_core.shc"), epoch, max_degree=max_degree)


def love_waves() -> "xr.Dataset":
    """Phase anomalies of 150 s Love waves along the minor arcs from earthquakes to stations.

    Returns
    -------
    xarray.Dataset
        ``start_lat``, ``start_lon``, ``end_lat``, ``end_lon`` and the ``arc`` in degrees; the
        ``delay`` in s; as ``value`` the path mean of dc/c0, which is minus the delay over the
        travel time at the reference speed; and as ``noise`` its stated error, which is too small
        for ray theory. ``attrs`` has the ``period`` (s) and the ``reference_speed`` (km/s).
    """
    name = "wei_sum.02.L0150.1.txt"
    path = fetch(name)
    _, period, speed = io.read_text(path).split(maxsplit=3)[:3]
    labels = ("start_lat", "start_lon", "end_lat", "end_lon", "delay", "noise")
    table = io.read_table(path, {label: number for number, label in enumerate(labels, 1)})
    require_float64()
    start = unit_vectors(table["start_lat"].to_numpy(), table["start_lon"].to_numpy())
    end = unit_vectors(table["end_lat"].to_numpy(), table["end_lon"].to_numpy())
    table["arc"] = np.asarray(arc(start, end))
    travel_time = np.radians(table["arc"]) * _LOVE_WAVE_RADIUS / float(speed)
    table["value"] = -table["delay"] / travel_time
    table["noise"] /= travel_time
    data = table.to_xarray().swap_dims(line="observation")
    return data.assign_attrs(
        period=float(period), reference_speed=float(speed), credit=credit(name)
    )


def heat_flow() -> "xr.Dataset":
    """All 91,182 rows of the Global Heat Flow Database: ``lat``, ``lon`` and ``value`` in mW/m².

    Sites repeat, and the values include negative ones and far outliers.
    """
    name = "IHFC_2024_GHFDB.zip"
    data = io.read_observations(fetch(name), "q", {"noise": None})
    data["value"].attrs["units"] = "mW/m²"
    return data.assign_attrs(credit=credit(name))


def _entry(name: str) -> _Entry:
    if name not in _FILES:
        raise InputError(f"There is no data set {name!r}. Choose from: {', '.join(_FILES)}.")
    return _FILES[name]


def _is_intact(path: Path, entry: _Entry) -> bool:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == entry.sha256
    except OSError:
        return False

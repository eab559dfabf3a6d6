name: napari-rwpsr
display_name: RWP super-resolution
visibility: public
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-rwpsr.super_resolve
      title: RWP super-resolution
      python_name: napari_rwpsr.plugin.widget:SuperResolutionWidget
    - id: napari-rwpsr.experiment
      title: RWP experiment
      python_name: napari_rwpsr.plugin.experiment:ExperimentWidget
    - id: napari-rwpsr.batch
      title: RWP batch
      python_name: napari_rwpsr.plugin.study:BatchWidget
    - id: napari-rwpsr.read
      title: Read an image with its calibration
      python_name: napari_rwpsr.plugin.files:get_reader
    - id: napari-rwpsr.write
      title: Write an image with its calibration
      python_name: napari_rwpsr.plugin.files:write_layer
    - id: napari-rwpsr.write_channels
      title: Write images as the channels of one
      python_name: napari_rwpsr.plugin.files:write_layers
    - id: napari-rwpsr.stack
      title: Generate a widefield z-stack
      python_name: napari_rwpsr.plugin.files:stack_sample
    - id: napari-rwpsr.cells
      title: Generate a microscopy sample
      python_name: napari_rwpsr.plugin.files:cells_sample
    - id: napari-rwpsr.movie
      title: Generate a dim time-lapse
      python_name: napari_rwpsr.plugin.files:movie_sample
    - id: napari-rwpsr.fields
      title: Generate a remote-sensing sample
      python_name: napari_rwpsr.plugin.files:fields_sample
    - id: napari-rwpsr.bands
      title: Generate bands at two resolutions
      python_name: napari_rwpsr.plugin.files:bands_sample
    - id: napari-rwpsr.dates
      title: Generate many dates of one place
      python_name: napari_rwpsr.plugin.files:dates_sample
    - id: napari-rwpsr.colours
      title: Generate two colours with their beads
      python_name: napari_rwpsr.plugin.files:colours_sample
  widgets:
    - command: napari-rwpsr.super_resolve
      display_name: RWP super-resolution
    - command: napari-rwpsr.experiment
      display_name: RWP experiment
    - command: napari-rwpsr.batch
      display_name: RWP batch
  menus:
    napari/layers/filter:
      - command: napari-rwpsr.super_resolve
  readers:
    - command: napari-rwpsr.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.ome", "*.zarr", "*.jp2", "*.vrt", "*.img", "*.nc", "*.he5",
        "*.nd2", "*.czi", "*.lif", "*.dv", "*.r3d", "*.mrc", "*.lsm", "*.oib", "*.oif", "*.ims",
        "*.ics", "*.ids", "*.map", "*.rec", "*.stk",
        "*.zip", "*.tar", "*.tar.gz", "*.tgz", "*_???.txt", "*.xml", "*.json", "*.safe",
      ]
  writers:
    - command: napari-rwpsr.write
      display_name: Calibrated GeoTIFF, OME-TIFF or OME-Zarr
      layer_types: [image]
      filename_extensions: [.tif, .tiff, .ome.tif, .ome.tiff, .zarr, .ome.zarr, .png]
    - command: napari-rwpsr.write_channels
      display_name: Channels of one calibrated GeoTIFF, OME-TIFF or OME-Zarr
      layer_types: ["image{2,1000}"]
      filename_extensions: [.tif, .tiff, .ome.tif, .ome.tiff, .zarr, .ome.zarr]
  sample_data:
    - key: cells
      display_name: Cell, widefield (simulated)
      command: napari-rwpsr.cells
    - key: stack
      display_name: Z-stack, widefield (simulated)
      command: napari-rwpsr.stack
    - key: movie
      display_name: Time-lapse, dim and drifting (simulated)
      command: napari-rwpsr.movie
    - key: fields
      display_name: Fields, Sentinel-2 (simulated)
      command: napari-rwpsr.fields
    - key: bands
      display_name: Bands at 10 and 20 m, Sentinel-2 (simulated)
      command: napari-rwpsr.bands
    - key: dates
      display_name: Twelve dates with clouds, to fuse (simulated)
      command: napari-rwpsr.dates
    - key: colours
      display_name: Two colours, and beads to align them (simulated)
      command: napari-rwpsr.colours

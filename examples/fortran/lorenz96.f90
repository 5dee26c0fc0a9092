! The Lorenz-96 model as a program that reads and writes NetCDF.
!
!     lorenz96 INPUT OUTPUT OFFSET...
!
! reads x(site) from INPUT and writes x(time, site) to OUTPUT, one record for each OFFSET, the time
! since the start. Fortran lists the dimensions the other way round: x(site, time).
program lorenz96
  use, intrinsic :: iso_fortran_env, only: dp => real64, error_unit
  use netcdf
  implicit none

  real(dp), parameter :: forcing = 8.0_dp, time_step = 0.05_dp
  real(dp), allocatable :: x(:), run(:, :)
  real(dp) :: offset
  character(4096) :: argument
  integer :: record, steps

  if (command_argument_count() < 3) error stop "usage: lorenz96 INPUT OUTPUT OFFSET..."
  call get_command_argument(1, argument)
  call read_state(trim(argument), x)

  allocate (run(size(x), command_argument_count() - 2))
  steps = 0
  do record = 1, size(run, 2)
    call get_command_argument(record + 2, argument)
    read (argument, *) offset
    do while (steps < nint(offset / time_step))
      call step(x)
      steps = steps + 1
    end do
    run(:, record) = x
  end do

  call get_command_argument(2, argument)
  call write_run(trim(argument), run)

contains

  pure function tendency(x)
    real(dp), intent(in) :: x(:)
    real(dp) :: tendency(size(x))
    tendency = (cshift(x, 1) - cshift(x, -2)) * cshift(x, -1) - x + forcing
  end function

  subroutine step(x)
    real(dp), intent(inout) :: x(:)
    real(dp), dimension(size(x)) :: k1, k2, k3, k4
    k1 = tendency(x)
    k2 = tendency(x + time_step / 2 * k1)
    k3 = tendency(x + time_step / 2 * k2)
    k4 = tendency(x + time_step * k3)
    x = x + time_step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
  end subroutine

  subroutine read_state(path, x)
    character(*), intent(in) :: path
    real(dp), allocatable, intent(out) :: x(:)
    integer :: file, site, sites, variable
    call check(nf90_open(path, nf90_nowrite, file), path)
    call check(nf90_inq_dimid(file, "site", site), "dimension site")
    call check(nf90_inquire_dimension(file, site, len=sites), "dimension site")
    allocate (x(sites))
    call check(nf90_inq_varid(file, "x", variable), "variable x")
    call check(nf90_get_var(file, variable, x), "variable x")
    call check(nf90_close(file), path)
  end subroutine

  subroutine write_run(path, run)
    character(*), intent(in) :: path
    real(dp), intent(in) :: run(:, :)
    integer :: file, site, time, variable
    call check(nf90_create(path, nf90_clobber, file), path)
    call check(nf90_def_dim(file, "site", size(run, 1), site), "dimension site")
    call check(nf90_def_dim(file, "time", size(run, 2), time), "dimension time")
    call check(nf90_def_var(file, "x", nf90_double, [site, time], variable), "variable x")
    call check(nf90_enddef(file), path)
    call check(nf90_put_var(file, variable, run), "variable x")
    call check(nf90_close(file), path)
  end subroutine

  subroutine check(status, what)
    integer, intent(in) :: status
    character(*), intent(in) :: what
    if (status /= nf90_noerr) then
      write (error_unit, "(a)") what // ": " // trim(nf90_strerror(status))
      stop 1
    end if
  end subroutine

end program
